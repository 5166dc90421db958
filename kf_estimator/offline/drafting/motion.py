"""What the messages show of how the robot moved, and of how far its sensors agree on that."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.frames import Transform
from kf_estimator.models import fields
from kf_estimator.offline.drafting.survey import Signal, TopicSurvey

_AIR, _WATER = 12.0, 10_050.0  # Pa per metre
PASCALS_PER_METRE = {"barometer": _AIR, "depth": _WATER}
_HIGHEST_AIR, _LOWEST_WATER = 1.1e5, 0.6e5  # Pa
_ROUGHEST_BAROMETER, _FASTEST_CLIMB = 3.0, 30.0  # metres, and per second
_SMOOTHING = 1.0  # seconds


def span(values: Array) -> float:
    """Return the range of values, outliers aside."""
    return float(np.ptp(np.quantile(values, [0.02, 0.98]))) if len(values) else 0.0


def spread(errors: Array) -> float:
    return float(np.quantile(np.abs(errors), 0.9)) / 1.645


def integral(rate: Signal, times: Array) -> Array:
    steps = np.diff(rate.times) * (rate.values[1:] + rate.values[:-1]) / 2
    return np.interp(times, rate.times, np.concatenate([[0.0], np.cumsum(steps)]))


def _averages(signal: Signal, start: float, end: float) -> Array:
    edges = np.arange(start, end, max(_SMOOTHING, (end - start) / 1e5))
    return np.asarray(np.diff(integral(signal, edges)) / np.diff(edges))


def turn_rate(imu: TopicSurvey, mount: Transform) -> Signal | None:
    """Return the rate about the base's z axis, if the IMU measures it."""
    shares = dict(zip(fields.ANGULAR_VELOCITY, mount.matrix()[2], strict=True))
    used = [name for name in shares if abs(shares[name]) > 0.3]
    if len(imu.live(used)) < len(used):
        return None
    main = imu.signals[max(used, key=lambda name: abs(shares[name]))]
    values = sum(
        shares[n] * np.interp(main.times, imu.signals[n].times, imu.signals[n].values) for n in used
    )
    return Signal(main.times, np.asarray(values), main.stated)


def tilting(imu: TopicSurvey) -> float:
    """Return by how many radians the force that an IMU feels swings about its usual direction."""
    signals = [imu.signals[name] for name in imu.live(fields.ACCELERATION)]
    if len(signals) < 3:
        return 0.0
    forces = np.transpose([_averages(s, *signals[0].times[[0, -1]]) for s in signals])
    if not len(forces):
        return 0.0
    usual = np.median(forces, axis=0)
    angles = np.arctan2(np.linalg.norm(np.cross(forces, usual), axis=1), forces @ usual)
    return float(np.quantile(angles, 0.95))


def disagreement(signal: Signal, reference: Signal) -> float:
    """Return the scatter of a rate about the best line through another's, less that one's noise."""
    moves = signal.values != 0
    if moves.sum() < 20:
        return 0.0
    values = signal.values[moves]
    other = np.interp(signal.times[moves], reference.times, reference.values)
    table, kept = np.transpose([other, np.ones(len(other))]), np.ones(len(other), bool)
    for _ in range(2):
        errors = values - table @ np.linalg.lstsq(table[kept], values[kept], rcond=None)[0]
        kept = np.abs(errors) <= 4 * spread(errors)
    return math.sqrt(max(spread(errors) ** 2 - reference.noise**2, 0.0))


def noise_at_rest(signal: Signal, speeds: Sequence[Signal]) -> float:
    """Return its scatter while the wheels stand. Filtered noise shows there, and not in jitter."""
    if not speeds:
        return 0.0
    stands = np.ones(len(signal.times), bool)
    for speed in speeds:
        for shift in (-_SMOOTHING, 0.0, _SMOOTHING):
            stands &= np.interp(signal.times + shift, speed.times, np.abs(speed.values)) == 0
    values = signal.values[stands]
    return spread(values - np.median(values)) if len(values) >= 30 else 0.0


def pose_is_integral(odometry: TopicSurvey) -> bool:
    """Say whether the pose travels as far as the twist says, to a few percent."""
    if len(odometry.live(["px", "py", "vx"])) < 3:
        return False
    x, y, speed = (odometry.signals[name] for name in ("px", "py", "vx"))
    path = np.hypot(np.diff(x.values), np.diff(np.interp(x.times, y.times, y.values))).sum()
    driven = integral(Signal(speed.times, np.abs(speed.values), 0.0), x.times[[0, -1]])
    return bool(abs(path - np.ptp(driven)) < 0.05 * path)


def starts_at_zero(yaw: Signal) -> bool:
    """A yaw that counts from where its driver started tells nothing of north."""
    return bool(abs(math.remainder(yaw.values[0], math.pi)) < 0.01)


def departure_from_gyro(yaw: Signal, rate: Signal) -> float:
    """Return by how much a yaw differs from the gyro's plain integral, over the recording."""
    turned = integral(rate, yaw.times)
    return min(span(yaw.values - turned), span(yaw.values + turned))


def water_or_air(pressure: Signal, heights: Sequence[Signal]) -> tuple[bool, str]:
    """Say whether a pressure is of water, and what shows it. `heights` are other sensors'."""
    values = pressure.values
    if np.quantile(values, 0.98) > _HIGHEST_AIR:
        return True, f"It reads up to {values.max() / 1e5:.2f} bar, more than any weather."
    as_air = span(values) / _AIR
    if np.median(values) > _LOWEST_WATER:
        changes = np.diff(_averages(pressure, *pressure.times[[0, -1]]))
        climb = float(np.quantile(np.abs(changes), 0.98)) / _AIR if len(changes) else 0.0
        if pressure.noise / _AIR > _ROUGHEST_BAROMETER:
            return (
                True,
                f"In air it would scatter by {pressure.noise / _AIR:.0f} m, so it is a depth.",
            )
        if climb > _FASTEST_CLIMB:
            return True, f"In air it would climb {climb:.0f} m/s, so it is a depth."
        seen = max((span(each.values) for each in heights), default=math.inf)
        if as_air > math.sqrt(_WATER / _AIR) * max(seen, 0.5):
            return True, f"In air it would span {as_air:.0f} m, where others show {seen:.2g} m."
    return False, f"As air pressure it spans {as_air:.2g} m of height."


def height_span(topic: TopicSurvey, kind: str) -> float:
    """Return the metres by which a topic shows the robot to rise and fall."""
    if kind in PASCALS_PER_METRE:
        pressure = topic.signals["pressure"]
        return span(_averages(pressure, *pressure.times[[0, -1]])) / PASCALS_PER_METRE[kind]
    if kind in ("odometry", "pose", "position") and topic.live(["pz"]):
        return span(topic.signals["pz"].values)
    return 0.0


def sightings(topic: TopicSurvey, mount: Transform) -> dict[str, Signal]:
    """Return a landmark's range, bearing and height, in the base's axes."""
    times = topic.signals["px"].times
    axes = (topic.signals[name] for name in fields.POSITION)
    x, y, z = mount.matrix() @ [np.interp(times, each.times, each.values) for each in axes]
    found = np.hypot(x, y), np.unwrap(np.arctan2(y, x)), z.round(9)
    return {name: Signal(times, v, 0.0) for name, v in zip(fields.SIGHTING, found, strict=True)}


def is_in_own_axes(twist: TopicSurvey) -> bool:
    """Say whether a twist points ahead however the robot turns, unlike one in world axes."""
    if not twist.live(["vx"]) or not twist.live(["vyaw"]):
        return False
    forward, sideways, rate = (twist.signals[name] for name in ("vx", "vy", "vyaw"))
    has_turned = span(integral(rate, rate.times)) > 0.7
    return has_turned and spread(sideways.values) < 0.15 * spread(forward.values)
