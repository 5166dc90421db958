"""Each sensor's entry in a drafted configuration, with the reason for it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kf_estimator.config.schema import Scalar, Tree, branch, flatten, nest, scalar
from kf_estimator.config.writing import rounded
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.sensors.base import USUAL_TAIL
from kf_estimator.models import fields
from kf_estimator.offline.drafting import findings, motion
from kf_estimator.offline.drafting.copies import shares_values
from kf_estimator.offline.drafting.survey import Signal, TopicSurvey

_RTK = 0.15  # metres of stated sigma, below which a receiver's error does not wander
_POOR_FIX = 3.0  # metres of stated sigma
_SLOW = 3.0  # samples of a rate per second, below which its integral is no heading
_AVERAGED_BELOW = 25.0  # Hz
_SPIKE = 10.0  # times a gyro's fastest turn
_SAME_AS_GYRO = math.radians(2)
_USUAL_DRIFT, _USUAL_RANGE_NOISE = 2.0, 0.15  # metres
_USUAL_SIGHTING_NOISE = {"range": 0.1, "bearing": 0.02, "height": 0.1}
_EARTHS_FIELD, _STRONGEST_FIELD = 5e-5, 5e-3  # tesla
_FIELD_UNITS = {1e-3: "mT", 1e-4: "gauss", 1e-6: "µT", 1e-7: "milligauss", 1e-9: "nT"}
_GROWTH = 0.02  # of a sighting's noise, per metre
_LEAST_BIAS_SIGMA = 0.01  # rad/s
_COMPASS_OFFSET = 0.1  # radians, of declination and mounting

# Even a signal that looks clean is not known better than this.
_LEAST_NOISE = {
    "vx": 0.005,
    "vyaw": 0.002,
    "px": 0.005,
    "yaw": 0.005,
    "range": 0.02,
    "bearing": 0.005,
    "height": 0.02,
}


@dataclass(frozen=True)
class Robot:
    """What the sensors' entries must know of the whole."""

    model: str
    world: str
    is_placed: bool
    """Whether some sensor gives the position, without which no scale can be learnt."""
    gyro: tuple[TopicSurvey, Signal] | None
    """The first that is fast enough to give the heading, with its rate about the base's z axis."""
    speeds: Sequence[Signal]
    has_height: bool
    """Whether a sensor other than odometry gives it."""
    has_compass: bool
    has_bearings: bool
    has_ranges: bool
    wander: float
    """The least sigma that a GNSS receiver states."""


class Option(NamedTuple):
    """A change that is made only if a trial bears it out."""

    what: str
    """As in "With ..., a trial ..."."""
    changes: Mapping[str, object]
    """None removes a key."""
    key: str = ""
    """The one whose comment tells of it."""


@dataclass
class Entry:
    keys: Tree = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    of_values: list[str] = field(default_factory=list)
    """The reasons for what `tune` may change."""
    options: list[Option] = field(default_factory=list)
    """With keys that are relative to the sensor; the empty one is the sensor itself."""

    def set(self, reason: str = "", **keys: object) -> None:
        self.keys.update(keys)
        self.reasons += [reason] if reason else []

    def listed(self, key: str, kind: type[Scalar]) -> list[Scalar]:
        items = self.keys.get(key, [])
        assert isinstance(items, list | tuple)
        return [scalar(kind, item, key) for item in items]

    def estimate(self, reason: str, *states: str) -> None:
        self.set(reason, estimate=[*self.listed("estimate", str), *states])

    def offer_states(self, what: str, *states: str) -> None:
        self.options.append(Option(what, {"estimate": [*self.listed("estimate", str), *states]}))

    def start_noise(self, signals: Mapping[str, Signal], **least: tuple[float, str]) -> None:
        """Keep a stated covariance that the data bear out; otherwise give what they show.

        Jitter is a lower bound. `least` gives, by field, another one and where it is from.
        """
        by_source = defaultdict(list)
        for name, signal in signals.items():
            group = fields.GROUPS.get(fields.GROUP_OF.get(name, ""), ())
            usual = next((_LEAST_NOISE[n] for n in (name, *group) if n in _LEAST_NOISE), 0.005)
            observed, source = max(
                (signal.noise, "its jitter"),
                (usual, "the least that is believed of such a sensor"),
                least.get(name, (0.0, "")),
            )
            if not observed / 3 < signal.stated < 10 * observed:
                branch(self.keys, "noise")[name] = rounded(observed, 2)
                by_source[source].append(name)
        for source, names in by_source.items():
            self.of_values.append(f"The noise of {', '.join(names)} starts from {source}.")


def _signals(topic: TopicSurvey, names: Sequence[str]) -> dict[str, Signal]:
    return {name: topic.signals[name] for name in names}


def _is_average(topic: TopicSurvey) -> bool:
    """Say whether an odometry's pose advances by the twist that ends each step."""
    if not topic.live(["px"]):
        return False
    x, y, speed = (topic.signals[name] for name in ("px", "py", "vx"))
    intervals = np.diff(x.times)
    hardly_matters = topic.rate > _AVERAGED_BELOW and intervals.std() < 0.05 * intervals.mean()
    if hardly_matters or not len(x.values) == len(y.values) == len(speed.values):
        return False
    steps = np.hypot(np.diff(x.values), np.diff(y.values)) / intervals
    ends, middles = np.abs(speed.values[1:]), np.abs(speed.values[1:] + speed.values[:-1]) / 2
    return bool(np.mean(np.abs(steps - ends)) < 0.5 * np.mean(np.abs(steps - middles)))


def _stillness(signals: Sequence[Signal], rate: float) -> float | None:
    """Return a limit for standing, for a sensor that is seen to stand and yet is noisy."""
    window = round(3 * rate)
    count = min(len(signal.values) for signal in signals) // max(window, 1)
    if window < 30 or not count or any((signal.values == 0).sum() > rate for signal in signals):
        return None
    blocks = np.array(
        [signal.values[: count * window].reshape(count, window) for signal in signals]
    )
    noise = np.diff(blocks).std(axis=2) / math.sqrt(2)
    is_still = (np.abs(blocks.mean(axis=2)) < 3 * noise / math.sqrt(window)) & (
        blocks.std(axis=2) < 1.2 * noise
    )
    still = is_still.all(axis=0)
    if not still.any():
        return None
    return rounded(
        max(0.5, 3.5 / math.sqrt(rate)) * float(np.linalg.norm(noise[:, still].mean(axis=1))), 2
    )


def _twist(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    allowed = ("vx", "vy", "vyaw") if robot.model == "planar" else fields.TWIST
    live = topic.live(allowed)
    if not topic.live(fields.TWIST) and topic.live(["px"]):
        _pose(entry, topic, robot, mount)
        return
    live = live or ["vx", "vyaw"]  # a robot that never moved
    if topic.rate < _SLOW and robot.has_compass and "vyaw" in live and len(live) > 1:
        live.remove("vyaw")
        entry.set("Its turn rate is sampled too slowly to add up to a heading.")
    if abs(mount.rotation[3]) < 0.99:
        entry.set(axes="sensor")
    least = {}
    if robot.gyro and "vyaw" in live and "axes" not in entry.keys:
        if (doubt := _doubt_of_turn_rate(topic, *robot.gyro)) and len(live) > 1:
            live.remove("vyaw")
            entry.set(doubt)
        else:
            apart = motion.disagreement(topic.signals["vyaw"], robot.gyro[1])
            least["vyaw"] = apart, f"its disagreement with {robot.gyro[0].name}"
    is_odometry = "px" in topic.signals
    if motion.pose_is_integral(topic):
        entry.set("The twist only: the pose is its integral, by the distance that both give.")
    entry.set(fields=live)
    entry.start_noise(_signals(topic, live), **least)
    if is_odometry and robot.model != "inertial" and _is_average(topic):
        entry.set("Each twist is the average since the last.", averaged=True)
    if "vx" in live and (limit := _stillness([topic.signals[name] for name in live], topic.rate)):
        entry.set("It is noisy at rest too.", still_below=limit)
    if "vx" in live and robot.is_placed:
        entry.estimate("Other sensors can show its scale.", "vx_scale")
    if "vyaw" in live and (robot.is_placed or robot.gyro):
        entry.estimate("", "vyaw_scale", *["vyaw_bias"] * (not robot.gyro))
    scales = [state for state in entry.listed("estimate", str) if state.endswith("_scale")]
    if robot.wander > _POOR_FIX and scales:
        priors = {
            state: {"sigma": 0.02} for state in scales if state == "vx_scale" or not robot.gyro
        }
        entry.set(
            f"Fixes of {robot.wander:.2g} m must not bend the scales far.", calibration=priors
        )
    elif robot.has_ranges and "vx_scale" in scales:
        reason = "The ranges have a scale too, and the two could shrink the track together."
        entry.set(reason, calibration={"vx_scale": {"sigma": 0.02}})
    if robot.has_bearings and "vx" in live and "vy" not in live:
        entry.keys["fields"] = ["vx", "vy", *live[1:]]
        branch(entry.keys, "noise")["vy"] = 0.02
        entry.estimate("Bearings show if it travels askew.", "slip")
    is_alone = robot.model != "planar" and not (robot.has_height or robot.is_placed)
    if is_alone and topic.live(["pz"]) and "vz" not in live:
        entry.set("Its pz is the only height.", fields=["pz", *entry.listed("fields", str)])


def _doubt_of_turn_rate(wheels: TopicSurvey, imu: TopicSurvey, gyro: Signal) -> str:
    """Say why the gyro's turn rate is to be fused alone, if it is."""
    own, most = (float(np.abs(each.values).max()) for each in (wheels.signals["vyaw"], gyro))
    if own > _SPIKE * max(most, 0.5) and motion.spread(wheels.signals["vyaw"].values) < most:
        return f"Its turn rate spikes to {own:.3g} rad/s, the gyro's to {most:.2g}: it is left out."
    if wheels.live(["vyaw"]) and imu.live(["vyaw"]) and shares_values(wheels, imu, "vyaw"):
        return f"Its turn rate is left out: it is made from that of {imu.name}."
    return ""


def _pose(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    allowed = ("px", "py", "yaw") if robot.model == "planar" else fields.POSE
    live = topic.live(allowed) or ["px", "py", "yaw"]
    entry.set(fields=live)
    if topic.frame != robot.world or not robot.is_placed:
        entry.set(
            f"Its frame {topic.frame} is not the world's, so only its motion is fused.",
            mode="differential",
        )
        return
    unstated = [name for name in live if not topic.signals[name].stated]
    if topic.rate > 5:
        entry.start_noise(_signals(topic, unstated))


def _imu(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    rate = motion.turn_rate(topic, mount)
    if robot.model in ("inertial", "attitude"):
        entry.set("It drives the model, which always estimates its six biases.")
        fused = [*fields.ANGULAR_VELOCITY, *fields.ACCELERATION]
        if robot.is_placed:
            _bound_biases(entry, topic)
    elif robot.model == "rigid_body":
        fused = _tilt_and_rates(entry, topic)
    elif rate is not None and (topic.rate >= _SLOW or not topic.live(["yaw"])):
        entry.set(fields=(fused := ["vyaw"]))
        at_rest = motion.noise_at_rest(rate, robot.speeds), "its scatter while the wheels stood"
        entry.start_noise({"vyaw": rate}, vyaw=at_rest)
        entry.estimate("Every gyro has a bias.", "bias")
    else:
        fused = []
    if topic.live(["yaw"]):
        _yaw(entry, topic, robot, rate if fused else None, fused)


def _bound_biases(entry: Entry, topic: TopicSurvey) -> None:
    """Under the default prior, the heading is lost in the seconds before the robot first moves."""
    medians = (np.median(topic.signals[name].values) for name in fields.ANGULAR_VELOCITY)
    largest = float(max(map(abs, medians)))
    if (sigma := rounded(_LEAST_BIAS_SIGMA + 2 * largest, 1)) < 5 * _LEAST_BIAS_SIGMA:
        entry.set(calibration={f"{n}_bias": {"sigma": sigma} for n in fields.ANGULAR_VELOCITY})
        entry.of_values.append(
            f"Its median rates are under {largest:.1g} rad/s, so biases are small."
        )


def _tilt_and_rates(entry: Entry, topic: TopicSurvey) -> list[str]:
    rates = list(fields.ANGULAR_VELOCITY) if topic.live(fields.ANGULAR_VELOCITY) else []
    tilt = ["roll", "pitch"] if topic.live(("roll", "pitch")) else []
    if not tilt and findings.has_gravity(topic):
        entry.set("It gives no orientation, so its acceleration shows the tilt.")
        tilt = list(fields.ACCELERATION)
    entry.set(fields=[*tilt, *rates])
    entry.start_noise(_signals(topic, [n for n in (*tilt, *rates) if n not in fields.ORIENTATION]))
    if rates:
        entry.estimate("Every gyro has a bias.", *(f"{name}_bias" for name in rates))
    return [*tilt, *rates]


def _yaw(
    entry: Entry, topic: TopicSurvey, robot: Robot, rate: Signal | None, fused: list[str]
) -> None:
    """Use an IMU's yaw, try it or leave it. `fused` are its other fields."""
    yaw = topic.signals["yaw"]
    apart = motion.departure_from_gyro(yaw, rate) if rate else math.inf
    if apart < _SAME_AS_GYRO and (robot.is_placed or motion.starts_at_zero(yaw)):
        entry.set(
            f"Its yaw is its gyro's integral, to {math.degrees(apart):.1g}°, and is left out."
        )
        return
    states = entry.listed("estimate", str)
    if "bias" in states:
        states[states.index("bias")] = "vyaw_bias"
    keys: Tree = {
        "fields": ["yaw", *fused],
        **({} if yaw.stated else {"noise.yaw": 0.02}),
    }
    wandering = {**keys, "estimate": [*states, "heading_offset", "yaw_drift"]}
    if robot.is_placed and rate:
        entry.options.append(Option("its yaw, and an offset for that", wandering))
    elif robot.is_placed:
        reason = "No rate is fast enough, so its yaw gives the heading. That need not be ENU."
        entry.set(reason, **nest(wandering))
    elif motion.starts_at_zero(yaw) and rate:
        entry.set("Its yaw starts at zero, so it knows no north, and is left out.")
    elif motion.starts_at_zero(yaw):
        entry.set("Its yaw is the only heading, and starts at zero.", mode="relative", **nest(keys))
    else:
        wandering["calibration.heading_offset.sigma"] = _COMPASS_OFFSET
        reason = "Its yaw is the only heading. Nothing can check it: it is assumed ENU to 6°."
        entry.set(reason, **nest(flatten(entry.keys) | wandering))


def _gnss(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    east = topic.signals["px"]
    if robot.model != "planar" and not len(topic.signals["pz"].values):
        entry.set("It gives no altitude.", fields=["px", "py"])
    if 0 < east.stated < _RTK:
        entry.set("It states RTK accuracy.", tail=USUAL_TAIL)
        return
    is_white = all(topic.signals[name].is_white for name in ("px", "py")) and east.noise > _RTK
    wander = rounded(east.stated if east.stated and is_white else max(east.stated, _USUAL_DRIFT), 2)
    if not east.stated or (is_white and not 1 / 3 < east.noise / east.stated < 3):
        # A receiver that smooths its fixes shows no jitter, and still jumps now and then.
        noise = rounded(east.noise if is_white else _USUAL_DRIFT / 2, 2)
        heights = {} if robot.model == "planar" else {"pz": 2 * noise}
        entry.set(noise={"px": noise, "py": noise, **heights})
        source = "its jitter" if is_white else "what is typical, as its fixes hardly jitter"
        entry.of_values.append(f"Its noise starts from {source}.")
    entry.set(tail=USUAL_TAIL)
    entry.estimate("It states no RTK accuracy, so its error is assumed to wander.", "drift")
    if wander != _USUAL_DRIFT:
        entry.set(calibration={f"{name}_drift": {"sigma": wander} for name in ("px", "py")})


def _position(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    noise = max((topic.signals["px"].noise + topic.signals["py"].noise) / 2, _LEAST_NOISE["px"])
    entry.set(noise=rounded(noise, 2), tail=USUAL_TAIL)
    entry.of_values.append("Its noise starts from its jitter.")


def _range(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    signals = [signal for signal in topic.signals.values() if signal.is_live]
    if not any(signal.stated for signal in signals):
        jitter = float(np.median([signal.noise for signal in signals] or [0.0]))
        entry.set(noise=rounded(max(jitter, _USUAL_RANGE_NOISE), 2))
        source = "its jitter" if jitter > _USUAL_RANGE_NOISE else "what is typical of radios"
        entry.of_values.append(f"Its noise starts from {source}.")
    entry.set(tail=USUAL_TAIL)
    if robot.speeds:
        entry.estimate("Radios often read long, and have outliers.", "scale", "bias")
        entry.options.append(Option("no scale", {"estimate": ["bias"]}))
    else:  # without odometry to measure by, a scale trades against the height
        entry.estimate("Radios often read long, and have outliers.", "bias")
        entry.offer_states("a scale", "scale")
    entry.offer_states("a bias for each beacon", "beacon_bias")


def _landmark(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    seen = motion.sightings(topic, mount)
    used = fields.SIGHTING[: 2 + (robot.model != "planar" and seen["height"].is_live)]
    # Consecutive sightings share much of their error, so the wiggles understate it.
    noise = {name: rounded(max(2 * seen[name].noise, _LEAST_NOISE[name]), 2) for name in used}
    source = "twice its jitter"
    if topic.rate < _SLOW:  # then the wiggles are mostly the robot's own motion
        noise = {name: min(sigma, _USUAL_SIGHTING_NOISE[name]) for name, sigma in noise.items()}
        source += ", or what is typical if that is less"
    entry.set(fields=list(used), noise=noise, tail=USUAL_TAIL)
    entry.of_values.append(f"Its noise starts from {source}.")
    entry.estimate("", "range_scale", "range_bias")
    growth = {f"noise_growth.{name}": _GROWTH for name in used if name != "bearing"}
    entry.options.append(Option("noise that grows with the distance", growth))


def _pressure(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    pressure = topic.signals["pressure"]
    if not pressure.stated:
        jitter = pressure.noise / motion.PASCALS_PER_METRE[str(entry.keys["type"])]
        entry.set(noise=rounded(max(jitter, 0.01), 2))
        entry.of_values.append("Its noise starts from its jitter.")


def _magnetometer(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    strength = math.hypot(*(np.abs(topic.signals[n].values).mean() for n in fields.MAGNETIC_FIELD))
    entry.set("It gives the heading.")
    if strength > _STRONGEST_FIELD:
        unit = min(_FIELD_UNITS, key=lambda each: abs(math.log(strength * each / _EARTHS_FIELD)))
        reason = f"It reads {strength:.3g}, so it is taken to be in {_FIELD_UNITS[unit]}."
        entry.set(reason, soft_iron=(unit * np.eye(3)).ravel().tolist())
    if robot.is_placed:
        entry.options.append(Option("it left out", {"": None}))


DRAFTERS: dict[str, Callable[[Entry, TopicSurvey, Robot, Transform], None]] = {
    "odometry": _twist,
    "twist": _twist,
    "pose": _pose,
    "imu": _imu,
    "gnss": _gnss,
    "position": _position,
    "range": _range,
    "landmark": _landmark,
    "barometer": _pressure,
    "depth": _pressure,
    "magnetometer": _magnetometer,
}
