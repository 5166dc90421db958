"""A robot's track: finding the pose, standing, coasting and recovering."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from kf_estimator.core import FilterError, MeasurementModel, Update
from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.mixture import GaussianSumFilter
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion import anchoring, recovery
from kf_estimator.fusion.estimate import RobotEstimate
from kf_estimator.fusion.frames import Transform, from_euler
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.readings import Reading
from kf_estimator.fusion.robot_system import RobotSystem
from kf_estimator.fusion.sensors.channel import Measurement
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.system import System
from kf_estimator.fusion.track import Outcome, Track
from kf_estimator.models import fields, motion, robot

_NO_INPUT = np.array(motion.NO_INPUT)
_CONSTRAINT_PERIOD = SECOND // 10
_ONE_HEADING = 0.15  # radians; hypotheses that agree this well, or as well as each knows, merge
_LOST_HEADING, _ANY_ANGLE = 0.7, 1.8  # sigmas; the second is that of a uniform angle
_LEVELLING_SIGMA = 0.2  # one accelerometer sample also holds vibration and motion
_WAKING_NIS = 30.0

# What else a measured field keeps from running away.
_STEADIES = {
    **dict.fromkeys(("px", "py", "world_vx", "world_vy"), ("vx", "vy", "world_vx", "world_vy")),
    **dict.fromkeys(("pz", "world_vz"), ("vz", "world_vz")),
    **{angle: (f"v{angle}",) for angle in fields.ORIENTATION},
    "vx": fields.WORLD_VELOCITY,
}


class RobotTrack(Track):
    system: RobotSystem

    def __init__(self, system: RobotSystem) -> None:
        super().__init__(system)
        self.imu_position: Triple = rot.ZERO
        system.place_imu(self.imu_position)
        self.known = system.given_pose
        """The parts of the pose that are tied to the world, or are being sought."""
        self.is_seeking = False
        """Whether several headings or places are being tried."""
        self.standing_by = ""
        """The sensor that says the robot stands, if one does."""
        self.woke_at = 0
        self._next_constraint = 0
        self._sensor = ""
        self._heading_is_guessed = False

    @property
    def is_level(self) -> bool:
        return "roll" in self.known or "pitch" in self.known

    def pose(self) -> Transform:
        return Transform(*self.system.robot.pose(self.filter.mean))

    def adopt_system(self, system: System) -> None:
        assert isinstance(system, RobotSystem)
        system.place_imu(self.imu_position)
        super().adopt_system(system)

    def estimate_maker(self) -> Callable[[Array, Array], RobotEstimate]:
        inputs = motion.NO_INPUT if self.standing_by else self.inputs
        unknown = self.system.sought - self.known
        return functools.partial(RobotEstimate, self.stamp, self.system, inputs, unknown)

    def apply(self, name: str, reading: Reading, stamp: int) -> Outcome:
        self._sensor = name
        if name in self.liveness.stale and self.system.sensors[name].starts_estimate:
            self.advance(stamp)
            self._resume()
        outcome = super().apply(name, reading, stamp)
        if stamp >= self._next_constraint and self.is_started:
            self._next_constraint = stamp + _CONSTRAINT_PERIOD
            if self.system.config.no_side_slip and not self.standing_by:
                self._constrain(self.system.side_slip, self._u)
            if self.is_seeking:
                self._end_search_if_agreed()
        return outcome

    def _constrain(self, model: MeasurementModel, u: Array) -> Update | None:
        """Fuse a measurement of zero that comes from no sensor."""
        try:
            return self.filter.update(model, np.zeros(model.space.size), u)
        except FilterError as error:
            self.note(Problem.MODEL_ERROR, str(error))
            return None

    def _predict(self, dt: float, u: Array) -> None:
        system = self.system
        if self.standing_by:
            self.filter.process, u = system.standing, _NO_INPUT
        elif system.robot.is_inertial and not self.inputs[motion.ACTIVE]:
            self.filter.process = system.blind
        else:
            self.filter.process = system.process
        super()._predict(dt, u)

    def set_imu_sample(self, sample: tuple[float, ...], position: Triple, stamp: int) -> None:
        """Take the input for the time up to this stamp, unless that was a long silence."""
        if stamp > self.liveness.deadline(self.system.input_sensor):
            self.advance(stamp)
        if position != self.imu_position:
            self.imu_position = position
            self.system.place_imu(position)
        self.set_input(sample)

    def restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        before = self.journal and self.filter.moments()
        self.filter.restart(stored, values, coordinates, block)  # type: ignore[attr-defined]
        if self.journal and before:
            self.journal.forget(before, self.filter, coordinates)

    def _restart_named(self, names: Sequence[str], values: Array, variances: Array) -> None:
        space = self.system.space
        stored, coordinates = (
            [find(name) for name in names] for find in (space.stored_index, space.index)
        )
        self.restart(np.array(stored, int), values, np.array(coordinates, int), np.diag(variances))

    def _moments_of(self, names: Sequence[str]) -> tuple[Array, Array]:
        space, (mean, covariance) = self.system.space, self.filter.moments()
        variances = covariance.diagonal()[[space.index(name) for name in names]]
        return mean[[space.stored_index(name) for name in names]], variances

    def _fuse(self, measurement: Measurement) -> None:
        channel = measurement.channel
        if self._sensor in self.liveness.stale and channel.anchors and "px" in channel.observes:
            self._return_from_outage()
        if channel.anchors and (self._heading_is_guessed or not channel.observes <= self.known):
            known = self.known - {"yaw"} if self._heading_is_guessed else self.known
            self._anchor(measurement, self._present(measurement) - known)
        elif channel.kind is robot.WORLD_VELOCITY and "yaw" not in self.known:
            self._anchor(measurement, set())
        before = self.filter.copy() if self.standing_by else None
        update = self._update(measurement)
        if before is not None and update.nis > _WAKING_NIS + 3 * update.degrees_of_freedom:
            self.filter = before
            self.wake()
            update = self._update(measurement)
        if (channel.name in self.memory or not update.accepted) and self._is_lost(
            measurement, update
        ):
            self._believe(measurement)
            update = self._update(measurement._replace(model=measurement.model.with_outlier_rule()))
        self._record(measurement, update)

    # Finding the pose

    def _present(self, measurement: Measurement) -> set[str]:
        """Name the parts of the pose that this measurement fixes."""
        channel = measurement.channel
        if channel.kind is not robot.POSE:
            return set(channel.observes)
        names = {f for f, z in zip(channel.fields, measurement.value, strict=True) if z == z}
        return names if self._sensor in self.system.compasses else names - {"yaw"}

    def _anchor(self, measurement: Measurement, adopted: set[str]) -> None:
        kind, system = measurement.channel.kind, self.system
        is_located = kind is robot.WORLD_VELOCITY or {"px", "py"} <= adopted
        seeks_heading = is_located and "yaw" not in self.known | adopted and "yaw" in system.sought
        if not adopted and not seeks_heading:
            return
        before = self.filter.moments()
        starts = [anchoring.Hypothesis(*before)]
        if isinstance(self.filter, GaussianSumFilter) and self.is_seeking and "yaw" not in adopted:
            starts = list(map(anchoring.Hypothesis, self.filter.means, self.filter.covariances))
            starts = starts[:1] if seeks_heading or kind is robot.DISTANCE else starts
        tries = seeks_heading and system.finds_heading
        found = [
            h for s in starts for h in anchoring.hypotheses(system, s, measurement, adopted, tries)
        ]
        self._replace(before, found)
        self.known = self.known.union(adopted, ["yaw"] if tries else [])
        self._heading_is_guessed = tries or (self._heading_is_guessed and "yaw" not in adopted)
        if tries or not adopted <= {"roll", "pitch"}:
            self._forget_origins()

    def _replace(self, before: tuple[Array, Array], found: list[anchoring.Hypothesis]) -> None:
        system, time, self.is_seeking = self.system, self.filter.time, len(found) > 1
        self.filter = system.new_filter(system.mean, system.covariance)
        self.filter.set_moments(*found[0])
        if self.is_seeking:
            if not isinstance(self.filter, GaussianSumFilter):
                self.filter = GaussianSumFilter(system.process, system.mean, system.covariance)
            means, covariances = map(np.array, zip(*found, strict=True))
            self.filter.set_hypotheses(means, covariances, np.ones(len(found)))
        self.filter.time = time
        if self.journal:
            self.journal.forget(before, self.filter, None)

    def _forget_origins(self) -> None:
        self.memory = {k: v for k, v in self.memory.items() if not k.endswith(".origin")}

    def _end_search_if_agreed(self) -> None:
        bank = self.filter
        assert isinstance(bank, GaussianSumFilter)
        before = mean, covariance = bank.moments()
        yaw = self.system.space.index("yaw")
        within = bank.weights @ bank.covariances.diagonal(axis1=1, axis2=2)
        is_one_place = covariance[0, 0] + covariance[1, 1] < 2 * (within[0] + within[1])
        is_one_heading = covariance[yaw, yaw] < max(_ONE_HEADING**2, 1.5 * within[yaw])
        if is_one_place and is_one_heading:
            self.is_seeking = self._heading_is_guessed = False
            if self.system.config.filter != "pf":
                self._replace(before, [anchoring.Hypothesis(mean, covariance)])

    def level(self, force: Triple) -> None:
        """Take roll and pitch from an accelerometer's sample, in the base's axes."""
        x, y, z = force
        if not 0.5 < rot.length(force) / self.system.robot.gravity < 2:
            return
        yaw = rot.heading(self.pose().rotation)
        attitude = from_euler(math.atan2(y, z), math.atan2(-x, math.hypot(y, z)), yaw)
        if not self.is_seeking:
            block = _LEVELLING_SIGMA**2 * np.eye(2)
            self.restart(np.arange(3, 7), np.array(attitude), np.array([3, 4]), block)
        else:
            assert isinstance(self.filter, GaussianSumFilter)
            means, covariances = self.filter.means.copy(), self.filter.covariances.copy()
            for mean, covariance in zip(means, covariances, strict=True):
                turn = rot.about_z(rot.heading(rot.quaternion_at(mean, 3)) - yaw)
                mean[3:7] = rot.compose(turn, attitude)
                anchoring.loosen(covariance, [3, 4], _LEVELLING_SIGMA**2 * np.eye(2))
            self.filter.set_hypotheses(means, covariances, self.filter.weights)
        self.known |= {"roll", "pitch"}

    def set_pose(self, pose: Transform, covariance: Array) -> None:
        """Put the robot somewhere, with a 6×6 covariance; its calibration stays."""
        system, before = self.system, self.filter.moments()
        one = anchoring.Hypothesis(before[0].copy(), before[1].copy())
        anchoring.release_floating_states(system, one)
        system.robot.set_attitude(*one, pose.rotation)
        used = [index for index, name in enumerate(fields.POSE) if system.robot.has(name)]
        size = 2 if system.robot.is_planar else 3
        one.mean[:size] = pose.translation[:size]
        anchoring.loosen(one.covariance, list(range(len(used))), covariance[np.ix_(used, used)])
        self._replace(before, [one])
        self.known, self._heading_is_guessed = frozenset(fields.POSE), False
        self._forget_origins()

    # Recovering

    def _resume(self) -> None:
        """Make ready for a sensor that was silent, in case angles have grown past all meaning."""
        if self.is_seeking:
            return
        system, before = self.system, self.filter.moments()
        one = anchoring.Hypothesis(before[0].copy(), before[1].copy())
        angles = [name for name in fields.ORIENTATION if system.robot.has(name)]
        lost = [
            name
            for name in angles
            if before[1].diagonal()[system.space.index(name)] > _ANY_ANGLE**2
        ]
        variances = [(_ANY_ANGLE if name == "yaw" else _LEVELLING_SIGMA) ** 2 for name in lost]
        anchoring.loosen(one.covariance, [system.space.index(n) for n in lost], np.diag(variances))
        self.known -= set(lost) - {"yaw"}
        if lost and not self.liveness.live():  # then no correlation with the motion means anything
            for names in (fields.POSITION, system.robot.moving_states):
                places = [system.space.index(name) for name in names if system.robot.has(name)]
                source = before[1] if names is fields.POSITION else system.covariance
                anchoring.loosen(one.covariance, places, source[np.ix_(places, places)])
        if lost or (
            system.config.filter == "pf" and not isinstance(self.filter, GaussianSumFilter)
        ):
            self._replace(before, [one])

    def _return_from_outage(self) -> None:
        """Make ready for a position after a time without: one linearisation may no longer do."""
        if self.is_seeking:
            return
        before = self.filter.moments()
        yaw = self.system.space.index("yaw")
        if before[1][yaw, yaw] > _LOST_HEADING**2 and self.system.finds_heading:
            self.known -= {*fields.POSITION, "yaw"}
        elif isinstance(self.filter, GaussianSumFilter) and not self.system.has_beacons:
            self._replace(
                before, [anchoring.Hypothesis(*before)]
            )  # the particles lie too far apart

    def _is_lost(self, measurement: Measurement, update: Update) -> bool:
        channel = measurement.channel
        streak = self.memory.pop(channel.name, None)
        if update.accepted:
            streak = recovery.after_acceptance(streak)
        else:
            is_comparable = channel.kind is robot.POSE
            innovation = tuple(np.nan_to_num(update.innovation)) if is_comparable else ()
            streak = recovery.after_rejection(streak, self.stamp, innovation)
            seconds = self.system.config.recovery_time
            patience = int(SECOND * (seconds if channel.anchors else min(seconds, 0.5)))
            if streak.outlasts(self.stamp, patience) and not channel.observes <= self._observed():
                return True
        if streak is not None:
            self.memory[channel.name] = streak
        return False

    def _observed(self) -> set[str]:
        """Name the states that other sensors, whose readings still pass, tell of."""
        others = (
            self.system.sensors[name] for name in self.liveness.live() if name != self._sensor
        )
        return {
            s
            for sensor in others
            if sensor.name != self.system.input_sensor
            for s in sensor.observes
        }

    def _believe(self, measurement: Measurement) -> None:
        self.note(Problem.RECOVERED, "the gate had rejected its readings for too long")
        system, channel = self.system, measurement.channel
        if self.standing_by:
            self.wake()
        if channel.kind is robot.POSE or channel.anchors:
            adopted = self._present(measurement)
            if "px" in adopted and system.compasses.isdisjoint(self.liveness.live()):
                self.known -= {"yaw"}
            self._anchor(measurement, adopted)
        names = [
            name
            for name in system.robot.moving_states
            if name not in system.held and (system.robot.is_inertial or name in channel.observes)
        ]
        self._restart_named(names, self._moments_of(names)[0], np.full(len(names), 100.0))

    # Standing and coasting

    def stand(self, sensor: str, limit: float) -> None:
        """Freeze the pose, so that a gyro reads only its bias; unless the robot seems to move."""
        names = [name for name in self.system.robot.moving_states if name[0] != "a"]
        values, variances = self._moments_of(names)
        slack = 0.05 + limit + np.minimum(3 * np.sqrt(variances), 0.3)
        if self.is_started and (np.abs(values) < slack).all():
            if self.system.robot.is_inertial:  # what velocity is left tells of tilt and position
                self._constrain(self.system.zero_velocity, self._u)
            self.standing_by, states = sensor, self.system.robot.moving_states
            self._restart_named(states, np.zeros(len(states)), np.zeros(len(states)))
        else:
            self.woke_at = self.stamp

    def wake(self) -> None:
        period = self.liveness.period(self.standing_by)
        self.standing_by, self.woke_at = "", self.stamp
        names, sigmas = self.system.robot.moving_states, self.system.noise_sigmas
        variances = [(sigmas[name] > 0) * max(sigmas[name] ** 2 * period, 0.1**2) for name in names]
        self._restart_named(names, np.zeros(len(names)), np.array(variances))

    def learn_from_standing(self, period: float) -> None:
        """Have the inertial model's sample, which should be gravity alone, correct its biases."""
        sigmas, system = self.system.noise_sigmas, self.system
        densities = np.repeat([sigmas["yaw"], sigmas["world_vx"]], 3)
        model = system.stillness.with_checked_noise(np.diag(densities**2 / period + 1e-12))
        before = self.filter.copy()
        update = self._constrain(model, np.array((*self.inputs, 0.0)))
        if update is not None and update.nis > 2 * _WAKING_NIS:
            self.filter = before
            self.wake()

    def _on_stale(self, names: list[str]) -> None:
        """Stop the motion that nothing measures any more; its variance keeps what was doubted."""
        if not names:
            return
        system = self.system
        if self.standing_by in names:
            self.wake()
        if system.input_sensor in names:
            stops = system.sensors[system.input_sensor].settings.stop_on_timeout
            self.inputs = (*motion.NO_INPUT[:-1], float(stops))
            self._u = np.array(self.inputs)
        if isinstance(self.filter, GaussianSumFilter) and not (
            self.is_seeking or self.liveness.live()
        ):
            self.filter = self.filter.merged()  # so that a long silence is quick to catch up with
        lost = self._steadied(names) - self._steadied(self.liveness.live())
        stopped = [name for name in system.robot.moving_states if name in lost]
        if stopped and not self.standing_by:
            values, variances = self._moments_of(stopped)
            self._restart_named(stopped, np.zeros(len(stopped)), variances + values**2)

    def _steadied(self, sensors: Sequence[str]) -> set[str]:
        measuring = (self.system.sensors[name] for name in sensors)
        observed = {name for each in measuring if each.starts_estimate for name in each.observes}
        steadied = observed.union(*(_STEADIES.get(name, ()) for name in observed))
        if "px" in observed and self.system.measured.isdisjoint(("yaw", "vyaw")):
            steadied.add("vyaw")
        return steadied | {f"a{name[1]}" for name in steadied if name in fields.VELOCITY}
