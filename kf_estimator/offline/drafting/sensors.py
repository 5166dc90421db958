"""Each sensor's entry in a drafted configuration, with the reason for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kf_estimator.config.writing import rounded
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.sensors.base import USUAL_TAIL
from kf_estimator.fusion.sensors.landmarks import RangeSensor
from kf_estimator.models import fields
from kf_estimator.offline.drafting.findings import turn_rate
from kf_estimator.offline.drafting.survey import Signal, TopicSurvey

_RTK = 0.15  # metres of stated sigma, below which a receiver's error does not wander
_POOR_FIX = 3.0  # metres of stated sigma
_SLOW = 3.0  # samples of a rate per second, below which its integral is no heading
_AVERAGED_BELOW = 25.0  # Hz

# Even a signal that looks clean is not known better than this.
_LEAST_NOISE = {
    "vx": 0.005,
    "vyaw": 0.002,
    "px": 0.005,
    "yaw": 0.005,
    "range": 0.02,
    "bearing": 0.005,
}


@dataclass(frozen=True)
class Robot:
    """What the sensors' entries must know of the whole."""

    model: str
    world: str
    is_placed: bool
    """Whether some sensor gives the position, without which no scale can be learnt."""
    has_gyro: bool
    has_compass: bool
    has_bearings: bool
    has_ranges: bool
    wander: float
    """The least sigma that a GNSS receiver states."""


@dataclass
class Entry:
    keys: dict[str, Any] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)

    def set(self, reason: str = "", **keys: Any) -> None:
        self.keys.update(keys)
        self.reasons += [reason] if reason else []

    def estimate(self, reason: str, *states: str) -> None:
        self.set(reason, estimate=[*self.keys.get("estimate", []), *states])

    def start_noise(self, signals: dict[str, Signal]) -> None:
        """Keep a stated covariance that the data bear out; otherwise give what they show."""
        noise = {}
        for name, signal in signals.items():
            least = _LEAST_NOISE.get(name) or _LEAST_NOISE.get(
                fields.GROUPS[fields.GROUP_OF[name]][-1], 0.005
            )
            observed = max(signal.noise, least)
            if not observed / 3 < signal.stated < 10 * observed:
                noise[name] = rounded(observed, 2)
        if noise:
            self.set(f"The noise of {', '.join(noise)} is as observed, not as stated.", noise=noise)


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
    is_odometry = "px" in topic.signals
    entry.set("The twist only: the pose is its integral." * is_odometry, fields=live)
    entry.start_noise(_signals(topic, live))
    if is_odometry and robot.model != "inertial" and _is_average(topic):
        entry.set("Each twist is the average since the last.", averaged=True)
    if "vx" in live and (limit := _stillness([topic.signals[name] for name in live], topic.rate)):
        entry.set("It is noisy at rest too.", still_below=limit)
    if "vx" in live and robot.is_placed:
        entry.estimate("Wheels are never quite their nominal size.", "vx_scale")
    if "vyaw" in live and (robot.is_placed or robot.has_gyro):
        entry.estimate("", "vyaw_scale", *["vyaw_bias"] * (not robot.has_gyro))
    scales = [state for state in entry.keys.get("estimate", []) if state.endswith("_scale")]
    if robot.wander > _POOR_FIX and scales:
        priors = {
            state: {"sigma": 0.02} for state in scales if state == "vx_scale" or not robot.has_gyro
        }
        entry.set("Fixes this poor must not bend the scales far.", calibration=priors)
    elif robot.has_ranges and "vx_scale" in scales:
        reason = "The ranges have a scale too, and the two could shrink the track together."
        entry.set(reason, calibration={"vx_scale": {"sigma": 0.02}})
    if robot.has_bearings and "vx" in live and "vy" not in live:
        entry.keys["fields"] = ["vx", "vy", *live[1:]]
        entry.keys["noise"] = {**entry.keys.get("noise", {}), "vy": 0.02}
        entry.estimate("Bearings show if it travels askew.", "slip")


def _pose(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    allowed = ("px", "py", "yaw") if robot.model == "planar" else fields.POSE
    live = topic.live(allowed) or ["px", "py", "yaw"]
    entry.set(fields=live)
    if topic.frame != robot.world or not robot.is_placed:
        entry.set(
            f"Its frame {topic.frame} drifts, so only its motion is fused.", mode="differential"
        )
        return
    unstated = [name for name in live if not topic.signals[name].stated]
    if topic.rate > 5:
        entry.start_noise(_signals(topic, unstated))


def _imu(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    rate = turn_rate(topic, mount)
    if robot.model == "inertial":
        entry.set("It drives the model, which always estimates its six biases.")
    elif robot.model == "rigid_body":
        angles = topic.live(("roll", "pitch"))
        entry.set(
            "Its yaw may be magnetic, so it is left out.",
            fields=[*angles, *fields.ANGULAR_VELOCITY],
        )
        entry.estimate("", "bias")
    elif rate is not None and (topic.rate >= _SLOW or not topic.live(["yaw"])):
        reason = "The gyro only: the orientation is its integral." * bool(topic.live(["yaw"]))
        entry.set(reason, fields=["vyaw"])
        entry.start_noise({"vyaw": rate})
        entry.estimate("Every gyro has a bias.", "bias")
    else:
        entry.set("Its rates are absent or too slow, so its yaw gives the heading.", fields=["yaw"])
        if not topic.signals["yaw"].stated:
            entry.set(noise=0.02)
        if robot.is_placed:
            entry.estimate("That need not be ENU, and it wanders.", "heading_offset", "drift")
        else:
            entry.set(mode="relative")


def _gnss(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    east = topic.signals["px"]
    if robot.model != "planar" and not len(topic.signals["pz"].values):
        entry.set("It gives no altitude.", fields=["px", "py"])
    if 0 < east.stated < _RTK:
        entry.set("It states RTK accuracy.", tail=USUAL_TAIL)
        return
    wander = rounded(max(east.stated, 2.0), 2)
    if not east.stated:
        entry.set(
            "It states no covariance.",
            noise={"px": 1.0, "py": 1.0, **({} if robot.model == "planar" else {"pz": 2.0})},
        )
    entry.set(tail=USUAL_TAIL)
    entry.estimate("Without RTK its error wanders, and has outliers.", "drift")
    if wander > 2.0:
        entry.set(calibration={f"{name}_drift": {"sigma": wander} for name in ("px", "py")})


def _position(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    noise = max((topic.signals["px"].noise + topic.signals["py"].noise) / 2, _LEAST_NOISE["px"])
    entry.set("The noise is as observed.", noise=rounded(noise, 2), tail=USUAL_TAIL)


def _range(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    signals = [signal for signal in topic.signals.values() if signal.is_live]
    if not any(signal.stated for signal in signals):
        noise = np.median(
            [signal.noise for signal in signals] or [RangeSensor.usual_sigma("range")]
        )
        entry.set(
            "The noise is as observed.", noise=rounded(max(float(noise), _LEAST_NOISE["range"]), 2)
        )
    entry.set(tail=USUAL_TAIL)
    entry.estimate("Radios read long, and have outliers.", "scale", "bias")


def _landmark(entry: Entry, topic: TopicSurvey, robot: Robot, mount: Transform) -> None:
    # Consecutive sightings share much of their error, so the wiggles understate it.
    noise = {
        n: rounded(max(2 * topic.signals[n].noise, _LEAST_NOISE[n]), 2)
        for n in ("range", "bearing")
    }
    entry.set(
        "The noise is twice the observed.",
        fields=["range", "bearing"],
        noise=noise,
        tail=USUAL_TAIL,
    )
    entry.estimate("", "range_scale", "range_bias")


DRAFTERS: dict[str, Callable[[Entry, TopicSurvey, Robot, Transform], None]] = {
    "odometry": _twist,
    "twist": _twist,
    "pose": _pose,
    "imu": _imu,
    "gnss": _gnss,
    "position": _position,
    "range": _range,
    "landmark": _landmark,
}
