"""The system of a robot model: defaults that suit its sensors, and its ways of moving."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from kf_estimator import core
from kf_estimator.core.arrays import Array
from kf_estimator.fusion import rows
from kf_estimator.fusion.frames import from_euler
from kf_estimator.fusion.sensors import kind_of
from kf_estimator.fusion.sensors.base import Sensor, Surroundings
from kf_estimator.fusion.sensors.calibration import is_lasting, is_unknown_offset
from kf_estimator.fusion.sensors.command import CommandSensor
from kf_estimator.fusion.sensors.generic import GenericSensor
from kf_estimator.fusion.sensors.imu import INERTIAL_FIELDS, InertialImuSensor
from kf_estimator.fusion.sensors.landmarks import BeaconSensor
from kf_estimator.fusion.sensors.magnetometer import EARTH_STATES
from kf_estimator.fusion.sensors.mounted import RobotSensor
from kf_estimator.fusion.sensors.parts import Channel, Part, of_no_message
from kf_estimator.fusion.settings import ConfigError, PerField, SensorSettings, Settings, for_field
from kf_estimator.fusion.systems import alone
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.own_model import require_no_own_keys
from kf_estimator.models import fields, sensing
from kf_estimator.models.layouts import INPUT_SIZE, RigidState
from kf_estimator.models.robot import Robot

# Sigmas per √s.
_NOISE = {
    "position": 0.05,
    "orientation": 0.005,
    "velocity": 0.5,
    "angular_velocity": 0.5,
    "acceleration": 0.3,
}
_NOISE_WITH_ACCELEROMETER = {"velocity": 0.2, "acceleration": 3.0}
_INERTIAL_NOISE = {"position": 0.0, "orientation": 1e-3, "velocity": 0.03}
_NOISE_WITHOUT_IMU = {"position": 0.05, "orientation": 0.3, "velocity": 1.0}

_INITIAL_SIGMA = {
    "position": 1e-3,
    "orientation": 1e-3,
    "velocity": 10.0,
    "angular_velocity": 1.0,
    "acceleration": 1.0,
}
_GIVEN_POSE_SIGMA = {"position": 0.1, "orientation": 0.05}
_GUESS_SIGMA = {"position": 100.0, "orientation": 1.0}  # a pose this vague is still to be found

# The most that one particle may carry: beyond it, a turn or a beacon's circle is not straight.
_HEADING_WIDTH, _POSITION_WIDTH, _POSITION_WIDTH_AMONG_BEACONS = 0.2, 5.0, 1.0
_ATTITUDE_SENSORS = ("imu", "magnetometer", "heading")
_MAX_PARTICLES = 10_000


class RobotSystem(System):
    # Close points keep their meaning when the heading is all but unknown.
    default_alpha, is_centred = 0.1, True

    def __init__(self, config: Settings, surroundings: Surroundings) -> None:
        super().__init__(config, surroundings)
        require_no_own_keys(config)
        self.robot = Robot(config.model, config.gravity)
        self.input_size = INPUT_SIZE
        names = self.robot.space.names
        self._check_states(names)
        self.input_sensor = self._find_input()
        self.sensors = {name: self._sensor(name) for name in config.sensors}
        source = self.sensors.get(self.input_sensor)
        responses = source.responses() if isinstance(source, CommandSensor) else {}
        if config.speed_scaled_noise and self.robot.is_inertial:
            raise ConfigError("speed_scaled_noise", "the inertial model's noise is the IMU's")

        self.measured = {name for sensor in self.sensors.values() for name in sensor.measured}
        self.has_speed = "vx" in self.measured
        """Whether wheels, or the like, tell how fast the robot goes ahead."""
        if not self.robot.is_inertial:
            self.robot.felt = self.measured.intersection(fields.ACCELERATION)
        self.held = self._held_states()
        self.unaided = alone.unaided_axes(self.robot, self.measured | config.initial_state.keys())
        if source is not None and self.unaided:
            alone.narrow_force_biases(source)
        self.noise_sigmas = {name: self._noise_sigma(name) for name in names}
        noise = self._correlated("process_correlation", names, list(self.noise_sigmas.values()))
        process = self.robot.process(noise, responses, config.speed_scaled_noise, self._growths())
        sigmas = [self._initial_sigma(name) for name in names]
        covariance = self._correlated("initial_correlation", names, sigmas)
        # The inertial model's biases must be the first states added.
        order = sorted(self.sensors.values(), key=lambda sensor: sensor is not source)
        self._assemble(core.Augmentation(process, self._initial_mean(), covariance), order)

        blind = [for_field(_NOISE_WITHOUT_IMU, name, 0.0) ** 2 for name in self.space.names]
        self.processes += [self.process.with_noise(0.0), self.process.with_noise(blind)]
        self._add_constraints()
        self._find_start()
        self._find_what_is_sought()

    def _add_constraints(self) -> None:
        def zero(name: str, kind: sensing.Sensing, axes: Sequence[str], sigma: float) -> Channel:
            model = self.robot.measurement(kind, axes).with_noise(sigma**2)
            return Channel(name, of_no_message, SensorSettings(), model, axes, None, kind=kind)

        sideways = ("vy",) if self.robot.is_planar else ("vy", "vz")
        self.constraint: Channel | None = None
        """What is fused ten times a second."""
        if self.unaided:
            self.constraint = zero("staying", sensing.WORLD_VELOCITY, self.unaided, alone.SPEED)
        elif self.config.no_side_slip:
            self.constraint = zero("side slip", sensing.TWIST, sideways, self.config.no_side_slip)
        # Alone, an IMU cannot tell standing from steady acceleration.
        still = fields.ANGULAR_VELOCITY if self.unaided else INERTIAL_FIELDS
        self.stillness = zero("stillness", sensing.ACCELERATION, still, 1.0)
        for part in self.sensors[self.input_sensor].parts[:1] if self.unaided else ():
            given = self.config.sensors[self.input_sensor].still_below
            part.still_below = alone.STILL_BELOW if given is None else given
        self.zero_velocity = zero("standing", sensing.TWIST, fields.VELOCITY, 0.01).model
        self.twist = zero("twist", sensing.TWIST, fields.TWIST, 0.0).model
        self.acceleration = zero(
            "acceleration", sensing.ACCELERATION, fields.ACCELERATION, 0.0
        ).model
        self.given = Part("given pose", rows.GIVEN_POSE, of_no_message, range(rows.GivenPose.WIDTH))
        self._lay_out(
            self.given,
            *filter(None, [self.constraint]),
            *[self.stillness] * self.robot.is_inertial,
        )

    def _find_start(self) -> None:
        config = self.config
        self.assumed = frozenset(self.robot.moving_states) & self.measured - self.held
        """What starts at its given value, to be taken from a sensor when one first tells of it."""
        located = {name for each in self.channels if each.anchors for name in each.observes}
        if not config.assume_start:
            self.assumed, located = frozenset(), set()
        self.given_pose = frozenset(
            name
            for name in config.initial_state.keys() - located
            if name in fields.POSE
            and self._initial_sigma(name) < for_field(_GUESS_SIGMA, name, 0.0)
        )

    def _find_what_is_sought(self) -> None:
        config = self.config
        self.has_beacons = any(isinstance(each, BeaconSensor) for each in self.sensors.values())
        self.finds_heading = bool(
            self.robot.is_inertial
            or config.no_side_slip
            or not self.measured.isdisjoint(("vx", "vy", "ax", "ay", "bearing"))
        )
        """Whether the heading shows in how the position changes."""
        self.compasses = frozenset(name for name in self.sensors if self._is_compass(name))
        """The sensors that give the heading in the world."""
        placing = [each for each in self.channels if self.sensors[each.sensor].is_global]
        anchored = {name for channel in placing for name in channel.observes}
        self.sought = frozenset(fields.POSE).intersection(anchored)
        """The parts of the pose that are unknown until a sensor tells them."""
        if self.compasses or not anchored.isdisjoint(("px", "world_vx")):
            self.sought |= {"yaw"}
        self.can_tumble = self.has_beacons and self._can_tumble()
        """Whether only beacons or landmarks can tell which way is up."""
        if self.has_beacons and self._can_fly() and "pz" not in self.measured:
            self.sought |= {"pz"}
        if self.can_tumble:
            self.sought |= {"roll", "pitch"}

    def _can_fly(self) -> bool:
        """Beacons give a height only if there are three, and wheels need none."""
        is_free = "vz" in self.measured or (self.robot.has("pz") and not self.has_speed)
        return is_free and len(self.surroundings.landmarks) >= 3 and "pz" not in self.given_pose

    def _can_tumble(self) -> bool:
        is_levelled = any(part.levels for part in self.parts) or "roll" in self.measured
        turns = {"vroll", "vpitch"} <= self.measured
        return turns and self._can_fly() and not (is_levelled or "roll" in self.given_pose)

    def _adapt_process(self, system: core.Augmentation) -> None:
        """Keep a velocity in the units of its sensor, if that one has a scale and is its only one.

        As a product of two states, the reading would seem to tell of the scale whenever the speed
        changed, and a Kalman filter would grow sure of a wrong one.
        """
        units = {}
        for axis in () if self.robot.is_inertial else (*fields.TWIST, "slip"):
            field, state = ("vy", "slip") if axis == "slip" else (axis, f"{axis}_scale")
            users = [s for s in self.sensors.values() if field in s.measured and s.starts_estimate]
            if users and all(state in s.priors and s.priors[state].sigma for s in users):
                units[axis] = f"{users[0].name}.{state}"
        system.process = self.robot.in_sensor_units(system.process, units)

    def _is_compass(self, name: str) -> bool:
        sensor = self.sensors[name]
        offset = sensor.priors.get("heading_offset")
        has_yaw = any(channel.anchors and "yaw" in channel.observes for channel in sensor.channels)
        return has_yaw and not (offset and is_unknown_offset("heading_offset", offset))

    def _find_input(self) -> str:
        wanted = "imu" if self.robot.is_inertial else "command"
        found = [name for name, sensor in self.config.sensors.items() if sensor.type == wanted]
        if self.robot.is_inertial and not found:
            raise ConfigError("model", f"{self.robot.name} needs a sensor of type imu")
        if not self.robot.is_inertial and len(found) > 1:
            raise ConfigError("sensors", f"only one command can be the input, not {found}")
        return found[0] if found else ""

    def _sensor(self, name: str) -> Sensor:
        kind, given = kind_of(self.config, name), (name, self.config, self.surroundings)
        if self.robot.is_attitude and self.config.sensors[name].type not in _ATTITUDE_SENSORS:
            problem = f"attitude takes only {', '.join(_ATTITUDE_SENSORS)}; use model: inertial"
            raise ConfigError(f"sensors.{name}.type", problem)
        if not issubclass(kind, RobotSensor):
            return GenericSensor(*given, self.robot.space, None)
        drives = self.robot.is_inertial and name == self.input_sensor
        return (InertialImuSensor if drives else kind)(*given, self.robot)

    def _held_states(self) -> set[str]:
        """Find the velocities to keep at zero, because nothing measured could bound them."""
        if self.robot.is_inertial:
            return set()
        measured, noise = self.measured, self.config.process_noise
        placed = {"px", "py", "range", "bearing", "world_vx", "world_vy"}
        tilted = {"ax", "ay"}
        seen_by = {
            "vx": {"ax", *placed},
            "vy": {"ay"} if "vx" in measured else {"ay", *placed},  # wheels do not slide sideways
            "vz": {"az", "pz", "height", "world_vz"},
            "vroll": {"roll", *tilted},
            "vpitch": {"pitch", *tilted},
            "vyaw": {"yaw", *placed},
        }
        is_given = noise.keys() if isinstance(noise, Mapping) else ()
        held = {
            name
            for name, others in seen_by.items()
            if self.robot.has(name)
            and measured.isdisjoint({name, *others})
            and name not in is_given
        }
        return held | {f"a{name[1]}" for name in held if name in fields.VELOCITY}

    def _growths(self) -> dict[str, float]:
        if not self.robot.is_inertial:
            return {}
        given = self.config.sensors[self.input_sensor].noise_growth
        rate_growth = for_field(given, "vyaw", alone.RATE_GROWTH * bool(self.unaided))
        return {"rate_growth": rate_growth, "force_growth": for_field(given, "ax", 0.0)}

    def _noise_sigma(self, name: str) -> float:
        default: PerField = _NOISE
        if self.robot.is_inertial:
            default = alone.NOISE if self.unaided else _INERTIAL_NOISE
        elif name in fields.VELOCITY + fields.ACCELERATION and f"a{name[1]}" in self.measured:
            default = _NOISE_WITH_ACCELEROMETER
        given = for_field(self.config.process_noise, name, for_field(default, name, 0.0))
        return 0.0 if name in self.held else float(given)

    def _initial_sigma(self, name: str) -> float:
        default = for_field(_INITIAL_SIGMA, name, 0.0)
        if self.unaided and name in fields.WORLD_VELOCITY:  # it is relative to that at the start
            default = 0.1
        if name in self.config.initial_state:
            default = for_field(_GIVEN_POSE_SIGMA, name, 0.1)
        given = for_field(self.config.initial_sigma, name, default)
        return 0.0 if name in self.held else float(given)

    def vague_variances(self, names: Sequence[str]) -> Array:
        return np.square([for_field(_INITIAL_SIGMA | _GUESS_SIGMA, name, 0.0) for name in names])

    def _initial_mean(self) -> Array:
        space, given = self.robot.space, self.config.initial_state
        mean = space.origin()
        for name, value in given.items():
            mean[space.stored_index(name)] = value
        if not self.robot.is_planar:
            RigidState(mean).attitude = from_euler(
                *(given.get(name, 0.0) for name in fields.ORIENTATION)
            )
        return mean

    def _particle_filter(self, mean: Array, covariance: Array) -> core.Filter:
        count = self.config.particles or 100
        if count > _MAX_PARTICLES:
            raise ValueError(
                f"each particle is a Kalman filter here, so {_MAX_PARTICLES} is the most"
            )
        width = _POSITION_WIDTH_AMONG_BEACONS if self.has_beacons else _POSITION_WIDTH
        # A position that nothing measures cannot bend any model.
        sampled = {"yaw": _HEADING_WIDTH}
        sampled.update({name: width for name in ("px", "py") if name in self.sought})
        return core.MarginalizedParticleFilter(
            self.process,
            mean,
            covariance,
            sampled=sampled,
            particles=count,
            threshold=self.config.resample_below,
            seed=self.config.seed,
        )

    def floating_states(self) -> list[str]:
        """Name the states that are relative to where the robot was thought to be."""
        return [
            f"{sensor.name}.{state}"
            for sensor in self.sensors.values()
            for state, prior in sensor.priors.items()
            if not is_lasting(state, prior) and state not in EARTH_STATES
        ]
