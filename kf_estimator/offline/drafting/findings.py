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
from kf_estimator.offline.drafting.copies import is_copy
from kf_estimator.offline.drafting.motion import tilting, turn_rate
from kf_estimator.offline.drafting.survey import FIXES, Signal, TopicSurvey

_MOST_TILT = math.radians(35)
_GIVE_NOISE, _SET_NOISE = "give the sensor a noise", "set its noise"


def felt_force(topic: TopicSurvey) -> Triple | None:
    """Return an IMU's median acceleration, in its own axes."""
    signals = [topic.signals.get(name) for name in fields.ACCELERATION]
    medians = [float(np.median(each.values)) for each in signals if each and len(each.values)]
    return (medians[0], medians[1], medians[2]) if len(medians) == 3 else None


def has_gravity(topic: TopicSurvey) -> bool:
    return 0.7 < _felt_size(topic) / STANDARD_GRAVITY < 1.3


def _felt_size(topic: TopicSurvey) -> float:
    """Return the size of the force when it is calmest, whichever way the IMU is turned."""
    if felt_force(topic) is None:
        return 0.0
    axes = [topic.signals[name].values for name in fields.ACCELERATION]
    sizes = np.linalg.norm([each[: min(map(len, axes))] for each in axes], axis=0)
    blocks = np.array_split(sizes, max(1, min(50, len(sizes) // 20)))
    return float(np.median(min(blocks, key=np.std)))


def tilt(topic: TopicSurvey, mount: Transform) -> float:
    """Return the angle between the base's z axis and the vertical that an IMU feels."""
    x, y, z = rot.rotate(mount.rotation, felt_force(topic) or rot.ZERO)
    return math.atan2(math.hypot(x, y), z) if has_gravity(topic) else 0.0


def is_upended(topic: TopicSurvey, mount: Transform) -> bool:
    """Of one that is turned every way, the usual direction of gravity says nothing."""
    return tilt(topic, mount) > _MOST_TILT > tilting(topic)


def _agreement(first: Signal, second: Signal) -> tuple[float, float]:
    """Return the slope of the second against the first, and their correlation."""
    other = np.interp(first.times, second.times, second.values)
    with np.errstate(all="ignore"):
        (variance, covariance), (_, other_variance) = np.cov(first.values, other)
        return covariance / variance, covariance / np.sqrt(variance * other_variance)


def find_faults(
    topics: Mapping[str, TopicSurvey],
    mounts: Mapping[str, Transform | None],
    *,
    is_drafted: bool = False,
) -> Iterator[str]:
    """`mounts` are by topic, and None where the bag lacks the transform.

    A file that `is_drafted` has allowed for what it can, so that needs no remedy.
    """
    for name, topic in topics.items():
        for fault in _faults_of(topic, mounts.get(name, Transform())):
            found, _, remedy = fault.rpartition("; ")
            is_mended = is_drafted and remedy in (_GIVE_NOISE, _SET_NOISE)
            yield f"{name}: {found}; the draft allows for it" if is_mended else f"{name}: {fault}"
    for first, second in itertools.combinations(topics.values(), 2):
        if is_copy(first, second):
            yield f"{second.name}: its values are made from {first.name}'s; fuse only one of them"
    for wheels, imu in itertools.product(topics.values(), repeat=2):
        mount = mounts.get(imu.name)
        if (
            wheels.type == names.ODOMETRY
            and imu.type == names.IMU
            and mount
            and wheels.live(["vyaw"])
        ):
            yield from _compare_turning(wheels, imu, mount)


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
    used = topic.live(fields.TWIST if topic.type not in FIXES else ["px", "py"])
    if unstated := [name for name in used if not topic.signals[name].stated]:
        yield f"it states no covariance for {', '.join(unstated)}; {_GIVE_NOISE}"
    ratios = {
        n: topic.signals[n].noise / topic.signals[n].stated for n in used if n not in unstated
    }
    if ratios and topic.rate > 4 and ratios[worst := max(ratios, key=ratios.__getitem__)] > 3:
        yield f"{worst} is {ratios[worst]:.0f} times as noisy as it states; {_SET_NOISE}"


def _gravity_faults(topic: TopicSurvey, mount: Transform | None) -> Iterator[str]:
    if felt_force(topic) is None:
        return
    size = _felt_size(topic)
    if 0.9 < size < 1.1:
        yield f"it feels {size:.2f} at rest, so it seems to be in g; the driver must give m/s²"
    elif not has_gravity(topic):
        yield f"it feels {size:.1f} m/s² at rest, not gravity; set has_gravity: false to fuse that"
    elif mount is not None and is_upended(topic, mount):
        angle = math.degrees(tilt(topic, mount))
        yield f"by its mount, gravity is {angle:.0f}° from the robot's vertical; correct TF"
