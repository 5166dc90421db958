"""Everything that can be configured, as one typed schema.

The loader, the node's parameters and the reference in docs/ are all made from these classes.
Noise is always a standard deviation in SI units, never a variance.
"""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict, TypeVar, cast, overload

from kf_estimator.core.filters.resampling import SCHEMES
from kf_estimator.files import InputError
from kf_estimator.models.fields import GROUP_OF
from kf_estimator.models.robot import STANDARD_GRAVITY

if TYPE_CHECKING:
    from typing_extensions import Unpack

PerField = float | Mapping[str, float] | None
"""One number for all fields, or numbers by field, by group (such as `position`) or for `others`."""
OTHERS = "others"

FILTERS = ("kf", "ekf", "ekf2", "iekf", "ukf", "srukf", "pf", "grid", "imm")
Default = TypeVar("Default")

MAX_SENSORS = 64
SECOND = 1_000_000_000


class ConfigError(InputError):
    """A setting is wrong. The message names the key and the remedy."""

    def __init__(self, key: str, problem: str, place: str = "") -> None:
        super().__init__(place + (f"{key}: {problem}" if key else problem))
        self.key, self.problem, self.place = key, problem, place

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.key, self.problem, self.place)


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown word: the nearest match, or the choices."""
    choices = list(dict.fromkeys(known))
    nearest = difflib.get_close_matches(str(word), choices, n=1)
    if nearest:
        return f"did you mean {nearest[0]}?"
    shown = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    return f"the choices are: {shown or 'none'}"


@overload
def for_field(given: PerField, field: str) -> float | None: ...
@overload
def for_field(given: PerField, field: str, default: Default) -> float | Default: ...
def for_field(given: PerField, field: str, default: object = None) -> object:
    if isinstance(given, Mapping):
        for key in (field, GROUP_OF.get(field, OTHERS), OTHERS):
            if key in given:
                return given[key]
        return default
    return default if given is None else given


class Rules(TypedDict, total=False):
    choices: Collection[str]
    least: float
    most: float
    above: float
    sizes: Collection[int]
    live: bool
    """Whether it can change at run time."""


def setting(default: Default, description: str, **rules: Unpack[Rules]) -> Default:
    metadata = {"description": description, **rules}
    if default == {}:
        return cast(Default, dataclasses.field(default_factory=dict, metadata=metadata))
    return dataclasses.field(default=default, metadata=metadata)


_SIGMA = Rules(least=0.0, most=1e6)
_LIVE_SIGMA: Rules = {**_SIGMA, "live": True}


@dataclass(frozen=True, kw_only=True)
class CalibrationSettings:
    """What is known beforehand of a bias, a scale or the like."""

    value: float | None = setting(None, "Starting value; fixed unless listed in `estimate`.")
    sigma: float | None = setting(None, "Starting uncertainty; a drift's lasting size.", **_SIGMA)
    walk: float | None = setting(None, "How fast it wanders, per √s.", **_SIGMA)
    time: float | None = setting(None, "A drift's correlation time in seconds.", above=0.0)


@dataclass(frozen=True, kw_only=True)
class SensorSettings:
    """One source of readings."""

    type: str = setting("", "What it is; my_package.module:MySensor for a kind of your own.")
    topic: tuple[str, ...] = setting((), "Its topic, or a list of them.")
    message: str = setting("", "The message type; by default the publisher's.")
    fields: tuple[str, ...] = setting((), "What to fuse; the default depends on the type.")
    enabled: bool = setting(True, "If false, its readings are counted and not used.", live=True)
    mode: str = setting(
        "absolute",
        "Poses as they are, relative to the first, or as the motion between them.",
        choices=("absolute", "relative", "differential"),
    )
    averaged: bool = setting(False, "A twist is the average since the previous message.")
    estimate: tuple[str, ...] = setting(
        (),
        "States to add: bias, scale, drift, heading_offset, slip, beacon_bias, declination, or one"
        " such as vyaw_bias.",
    )
    calibration: Mapping[str, CalibrationSettings] = setting({}, "Priors of those states.")

    noise: PerField = setting(None, "Replaces the message's covariance.", **_LIVE_SIGMA)
    noise_scale: PerField = setting(None, "Multiplies the sigma.", live=True, above=0.0, most=1e6)
    noise_floor: PerField = setting(None, "The least sigma.", **_LIVE_SIGMA)
    noise_growth: PerField = setting(
        None,
        "Adds a sigma of so much times the speed, the turn rate or the distance.",
        live=True,
        least=0.0,
        most=100.0,
    )
    gate: float | None = setting(
        None,
        "The probability that a sound reading passes; 1 is no gate. By default 0.9999 for gnss,"
        " position, range and landmark, and 1 for the rest.",
        live=True,
        least=0.5,
        most=1.0,
    )
    gate_sigmas: PerField = setting(None, "A gate as a Mahalanobis distance.", live=True, above=0.0)
    tail: float | None = setting(
        None,
        "Degrees of freedom of Student's t, such as 5: outliers count less. It is 5 under the"
        " inertial model, for a sensor that has the default gate.",
        live=True,
        least=1.0,
    )
    time_offset: float = setting(
        0.0, "Seconds added to its stamps; negative if they are late.", least=-2e9, most=2e9
    )
    own_clock: bool = setting(
        False, "Its stamps count from its own boot; their offset is tracked from their arrival."
    )
    timeout: float = setting(
        0.5,
        "It is stale after this many seconds, or 5 of its periods if longer.",
        least=0.0,
        most=1e6,
    )
    still_below: float | None = setting(
        None,
        "The robot stands while its twist averages less; 0 is off. By default 1e-4 for a sensor"
        " that gives vx, and for an IMU that drives the model 0.035 if it is alone, else off.",
        least=0.0,
    )

    frame: str = setting("", "The frame that it is mounted in; by default the message's.")
    mount: tuple[float, ...] = setting(
        (), "x, y, z, roll, pitch, yaw (radians) on the base, in place of TF.", sizes=(6,)
    )
    convention: str = setting("enu", "ned: a NED world and an FRD body.", choices=("enu", "ned"))
    axes: str = setting(
        "base",
        "Whose axes the velocities, rates and accelerations in `fields` are.",
        choices=("base", "sensor"),
    )
    pose_of_base: bool = setting(
        False, "An odometry's pose is the base's, whatever its child frame."
    )
    differential_noise: str = setting(
        "drift",
        "How a differential pose's covariance is read: as drift per second, or as (C1 + C2) dt.",
        choices=("drift", "robot_localization"),
    )
    has_gravity: bool = setting(True, "Its acceleration includes gravity, as REP 145 asks.")
    fluid_density: float = setting(1025.0, "depth: kg/m³.", above=0.0)
    surface_pressure: float = setting(101325.0, "depth: Pa at the surface.", least=0.0)

    declination: float | None = setting(
        None,
        "magnetometer: radians by which magnetic north is east of the world's y axis. By default"
        " it is learnt if a sensor places the robot, and else zero.",
        least=-6.3,
        most=6.3,
    )
    soft_iron: tuple[float, ...] = setting(
        (), "magnetometer: a matrix, row by row, by which each reading is multiplied.", sizes=(9,)
    )

    gain: PerField = setting(
        None, "command: acceleration per m/s of shortfall; by default 2.", above=0.0
    )
    limit: PerField = setting(None, "command: the largest acceleration; by default 1.", least=0.0)
    brake_gain: PerField = setting(None, "command: `gain` when slowing.", above=0.0)
    brake_limit: PerField = setting(None, "command: `limit` when slowing.", least=0.0)
    stop_on_timeout: bool = setting(False, "command: one older than `timeout` means stop.")

    measurement: str = setting("", "generic: which of the model's measurements the fields are.")
    states: tuple[str, ...] = setting((), "generic: the states that the fields measure directly.")
    inputs: tuple[str, ...] = setting((), "generic: the model's inputs that the fields are.")
    correlation: Mapping[str, Mapping[str, float]] = setting(
        {}, "generic: between a state's noise in a step and an output's.", least=-1.0, most=1.0
    )

    reliable: bool = setting(False, "Subscribe reliably; best effort connects to any publisher.")
    queue_size: int = setting(200, "Messages held between cycles.", least=1, most=100_000)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A whole estimator."""

    filter: str = setting("ekf", "The filter.", choices=FILTERS)
    model: str = setting(
        "planar", "planar, rigid_body, inertial, attitude, or my_package.module:MyModel."
    )
    frequency: float = setting(30.0, "Outputs per second.", least=0.01, most=2000.0)
    sensors: Mapping[str, SensorSettings] = setting({}, "By names of your choice.")

    process_noise: PerField = setting(None, "By state or group, per √s.", **_LIVE_SIGMA)
    process_correlation: Mapping[str, Mapping[str, float]] = setting(
        {}, "Between two states' noise.", least=-1.0, most=1.0
    )
    speed_scaled_noise: bool = setting(False, "Multiply the pose's process noise by the speed.")
    no_side_slip: float | None = setting(
        None, "Hold vy and vz to zero within this many m/s.", above=0.0
    )
    initial_state: Mapping[str, float] = setting(
        {}, "By state. A pose not given is found.", least=-1e8, most=1e8
    )
    initial_sigma: PerField = setting(None, "By state or group.", **_SIGMA)
    assume_start: bool = setting(
        False, "A state is as the initial keys say, not unknown, until a sensor first gives it."
    )
    initial_correlation: Mapping[str, Mapping[str, float]] = setting(
        {}, "Between two states.", least=-1.0, most=1.0
    )
    model_parameters: Mapping[str, int | float] = setting({}, "Arguments for your own model.")
    model_period: float | None = setting(
        None, "The seconds that one step of your own per-step model stands for.", least=1e-6
    )
    estimate_parameters: Mapping[str, CalibrationSettings] = setting(
        {}, "Parameters of your own model to make states, each with a sigma."
    )
    coloured_noise: Mapping[str, CalibrationSettings] = setting(
        {}, "By state of your own model: slow process noise, with a sigma and a time."
    )
    gravity: float = setting(STANDARD_GRAVITY, "m/s².", least=0.0, most=100.0)

    datum: tuple[float, ...] = setting(
        (),
        "Latitude, longitude and altitude of the origin; by default the first fix.",
        sizes=(2, 3),
    )
    landmarks: Mapping[str, tuple[float, ...]] = setting(
        {}, "x, y, z of beacons and landmarks.", sizes=(2, 3)
    )
    landmarks_file: str = setting("", "More of them: a CSV file with columns id, x, y and z.")

    history: float = setting(2.0, "Seconds by which a reading may be late.", least=0.0, most=60.0)
    recovery_time: float = setting(
        10.0,
        "Seconds of agreeing rejections after which the sensor is believed.",
        live=True,
        above=0.0,
    )
    particles: int | None = setting(
        None, "pf: by default 100 for robots, else 2000.", least=2, most=1_000_000
    )
    cells: int | None = setting(None, "grid: along each axis.", least=5, most=2_000_000)
    seed: int = setting(0, "pf: of the random numbers.", least=0)
    alpha: float | None = setting(
        None, "ukf: by default 0.1 for robots, else 1.", least=1e-4, most=1.0
    )
    beta: float = setting(2.0, "ukf.", least=0.0, most=100.0)
    kappa: float = setting(0.0, "ukf.", most=100.0)
    sigma_points: str = setting(
        "scaled", "ukf: their family.", choices=("scaled", "julier", "cubature", "simplex")
    )
    resampling: str = setting("systematic", "pf of your own model.", choices=SCHEMES)
    resample_below: float = setting(
        0.5, "pf: the effective share of the particles.", least=0.0, most=1.0
    )
    roughening: float | None = setting(
        None, "pf of your own model: jitter after resampling; by default 0.05.", least=0.0
    )
    mode_filter: str = setting("ekf", "imm: the filter of each mode.", choices=FILTERS[:6])
    dwell: PerField = setting(None, "imm: each mode's mean seconds; by default 10.", above=0.0)
    smoothing_lag: float = setting(
        0.0,
        "Also offer the estimate of so many seconds ago, smoothed; 0 is off.",
        least=0.0,
        most=60.0,
    )

    world_frame: str = setting(
        "", "The estimate's frame: `odom_frame` (the default) or `map_frame`."
    )
    map_frame: str = setting("map", "REP 105's map.")
    odom_frame: str = setting("odom", "REP 105's odom.")
    base_frame: str = setting("base_link", "The robot's frame.")
    output_base_frame: str = setting("", "Another name for it in the outputs.")
    publish_tf: bool = setting(True, "odom->base or, in the map frame, map->odom.")
    tf_time_offset: float = setting(
        0.0, "Seconds added to the transform's stamp.", least=-10.0, most=10.0
    )
    local_odometry: bool = setting(
        False, "In the map frame, also give a smooth odom->base and odometry/local."
    )
    publish_acceleration: bool = setting(True, "Offer accel/filtered.")
    path_duration: float = setting(
        0.0, "Seconds of the recent track to offer as odometry/path; 0 is off.", least=0.0, most=1e6
    )
    publish_on: str = setting("", "Publish at each message of this sensor, not by the clock.")
    state_file: str = setting("", "A .json file that keeps datum and calibration over a restart.")
    disabled_at_startup: bool = setting(False, "Be silent until the `enable` service is called.")
    lifecycle: bool = setting(False, "Wait to be configured and activated, as Nav2 expects.")

    @property
    def world(self) -> str:
        return self.world_frame or self.odom_frame
