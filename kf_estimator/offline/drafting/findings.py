"""What is wrong with a bag's sensors, as far as their messages alone show it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.frames import Transform
from kf_estimator.messages import names
from kf_estimator.models import fields
from kf_estimator.models.robot import STANDARD_GRAVITY
from kf_estimator.offline.drafting.survey import Signal, TopicSurvey

_MOST_TILT = math.radians(35)


def felt_force(topic: TopicSurvey) -> Triple | None:
    """Return an IMU's median acceleration, in its own axes."""
    signals = [topic.signals.get(name) for name in fields.ACCELERATION]
    medians = [float(np.median(each.values)) for each in signals if each and len(each.values)]
    return (medians[0], medians[1], medians[2]) if len(medians) == 3 else None


def has_gravity(topic: TopicSurvey) -> bool:
    force = felt_force(topic)
    return force is not None and 0.7 < rot.length(force) / STANDARD_GRAVITY < 1.3


def tilt(topic: TopicSurvey, mount: Transform) -> float:
    """Return the angle between the base's z axis and the vertical that an IMU feels."""
    x, y, z = rot.rotate(mount.rotation, felt_force(topic) or rot.ZERO)
    return math.atan2(math.hypot(x, y), z) if has_gravity(topic) else 0.0


def is_upended(topic: TopicSurvey, mount: Transform) -> bool:
    return tilt(topic, mount) > _MOST_TILT


def _agreement(first: Signal, second: Signal) -> tuple[float, float]:
    """Return the slope of the second against the first, and their correlation."""
    other = np.interp(first.times, second.times, second.values)
    with np.errstate(all="ignore"):
        (variance, covariance), (_, other_variance) = np.cov(first.values, other)
        return covariance / variance, covariance / np.sqrt(variance * other_variance)


def is_copy(first: TopicSurvey, second: TopicSurvey) -> bool:
    """Say whether two topics share their noise, as a source and its filtered copy do."""
    for name in second.live(first.live(first.signals)):
        a, b = first.signals[name], second.signals[name]
        _, here, there = np.intersect1d(a.times[1:-1], b.times[1:-1], return_indices=True)
        if len(here) < max(20, 0.8 * min(len(a.times), len(b.times))) or first.rate < 8:
            continue
        with np.errstate(all="ignore"):
            if np.corrcoef(a.wiggles[here], b.wiggles[there])[0, 1] > 0.6:
                return True
    return False


def find_faults(
    topics: Mapping[str, TopicSurvey], mounts: Mapping[str, Transform | None]
) -> Iterator[str]:
    """`mounts` are by topic, and None where the bag lacks the transform."""
    for name, topic in topics.items():
        yield from (
            f"{name}: {fault}" for fault in _faults_of(topic, mounts.get(name, Transform()))
        )
    for first, second in itertools.combinations(topics.values(), 2):
        if is_copy(first, second):
            yield f"{second.name}: it shares its noise with {first.name}; fuse only one of them"
    for wheels, imu in itertools.product(topics.values(), repeat=2):
        mount = mounts.get(imu.name)
        if (
            wheels.type == names.ODOMETRY
            and imu.type == names.IMU
            and mount
            and wheels.live(["vyaw"])
        ):
            yield from _compare_turning(wheels, imu, mount)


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


def _compare_turning(wheels: TopicSurvey, imu: TopicSurvey, mount: Transform) -> Iterator[str]:
    gyro = turn_rate(imu, mount)
    slope, correlation = _agreement(wheels.signals["vyaw"], gyro) if gyro else (1.0, 0.0)
    if correlation < -0.6:
        yield f"{imu.name}: it turns against {wheels.name}; check its mount, or set convention: ned"
    elif correlation > 0.6 and slope > 20:
        yield f"{imu.name}: it reads {slope:.0f} times {wheels.name}'s turn; it must be in rad/s"


def _faults_of(topic: TopicSurvey, mount: Transform | None) -> Iterator[str]:
    stamps = np.array([reading.stamp for reading in topic.readings])
    if topic.malformed:
        yield f"{topic.malformed} messages are malformed; check the driver's message definition"
    if not len(stamps):
        yield "it has no messages"
        return
    if topic.type == names.UNSTAMPED_TWIST:
        return
    if len(stamps) > 1 and not topic.rate:
        yield "its stamps are zero or frozen; have the driver fill in header.stamp"
        return
    if (backward := int((np.diff(stamps) < 0).sum())) > 0.02 * len(stamps):
        yield f"{backward} stamps run backwards; check for two publishers"
    if (
        len(stamps) > 10
        and (gap := np.diff(np.sort(stamps)).max() / 1e9) > max(5, 20 / topic.rate)
        and topic.type != names.POINT
    ):
        yield f"it is silent for up to {gap:.0f} s"
    if mount is None:
        yield f"there is no transform to its frame {topic.child_frame or topic.frame}; publish one"
    if topic.type == names.IMU:
        yield from _gravity_faults(topic, mount)
    used = topic.live(fields.TWIST if topic.type != names.FIX else ["px", "py"])
    if unstated := [name for name in used if not topic.signals[name].stated]:
        yield f"it states no covariance for {', '.join(unstated)}; give the sensor a noise"
    ratios = {
        n: topic.signals[n].noise / topic.signals[n].stated for n in used if n not in unstated
    }
    if ratios and topic.rate > 4 and ratios[worst := max(ratios, key=ratios.__getitem__)] > 3:
        yield f"{worst} is {ratios[worst]:.0f} times as noisy as it states; set its noise"


def _gravity_faults(topic: TopicSurvey, mount: Transform | None) -> Iterator[str]:
    force = felt_force(topic)
    if force is None:
        return
    size = rot.length(force)
    if 0.9 < size < 1.1:
        yield f"it feels {size:.2f} at rest, so it seems to be in g; the driver must give m/s²"
    elif not has_gravity(topic):
        yield f"it feels {size:.1f} m/s² at rest, not gravity; set has_gravity: false to fuse that"
    elif mount is not None and is_upended(topic, mount):
        angle = math.degrees(tilt(topic, mount))
        yield f"by its mount, gravity is {angle:.0f}° from the robot's vertical; correct TF"
