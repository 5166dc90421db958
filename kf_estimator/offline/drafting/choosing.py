"""Which of a bag's topics to fuse, and as what."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from kf_estimator.files import InputError
from kf_estimator.fusion.readings import RangeReading
from kf_estimator.fusion.settings import suggest
from kf_estimator.messages import decoding, names
from kf_estimator.models import fields
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.drafting import motion
from kf_estimator.offline.drafting.copies import is_copy
from kf_estimator.offline.drafting.survey import FIXES, Signal, TopicSurvey

_DERIVED = re.compile(r"filtered|odometry/(gps|local|global)|ekf|ukf|truth")
_NOT_A_SENSOR = re.compile(r"cmd|command|goal|initialpose|set_pose|setpoint|target|clicked")
_WORLDS = re.compile(r"(^|/)(map|world|odom|earth|utm)[^/]*$")


def candidate_topics(bag: Bag, patterns: Sequence[str]) -> list[str]:
    usable = [name for name, topic in bag.topics.items() if topic.type in decoding.DECODERS]
    chosen = []
    for pattern in patterns:
        matches = fnmatch.filter(bag.topics, "/" + pattern.lstrip("/"))
        if not matches:
            raise InputError(f"{bag.path} has no topic {pattern}; {suggest(pattern, bag.topics)}")
        if not set(matches) & set(usable):
            kind = bag.topics[matches[0]].type
            raise InputError(f"{matches[0]} is a {kind}; write a generic sensor for it by hand")
        chosen += [name for name in matches if name in usable]
    return sorted(set(chosen) if patterns else usable)


def medium(topic: TopicSurvey, topics: Iterable[TopicSurvey]) -> tuple[str, str]:
    """Return whether a pressure is a depth or a barometer's, and what shows it."""
    others = [each for each in topics if each.readings and each.type != names.POINT]
    heights = [each.signals["pz"] for each in others if each.live(["pz"])]
    for climb in (each.signals["vz"] for each in others if each.live(["vz"])):
        heights.append(Signal(climb.times, motion.integral(climb, climb.times), 0.0))
    is_water, reason = motion.water_or_air(topic.signals["pressure"], heights)
    return "depth" if is_water else "barometer", reason


def sensor_type(
    topic: TopicSurvey,
    topics: Collection[TopicSurvey],
    landmarks: Collection[str],
    on_robot: Callable[[str], bool],
) -> tuple[str, str]:
    """Return a topic's type of sensor, or nothing and the reason.

    `on_robot` says whether a frame moves with the robot, by TF or by the other messages.
    """
    if not topic.readings or not topic.rate:
        return "", "it has no stamps that advance"
    if topic.type == names.RANGE:
        beacons = (each.landmark for each in topic.readings if isinstance(each, RangeReading))
        is_known = any(name.lstrip("/") in landmarks for name in beacons)
        return ("range", "") if is_known else ("", "for ranges to beacons, give --landmarks")
    if topic.type == names.POINT:
        if topic.name.rpartition("/")[2] in landmarks:
            return "landmark", ""
        is_world = not topic.frame or (_WORLDS.search(topic.frame) and not on_robot(topic.frame))
        return (
            ("position", "") if is_world else ("", "for sightings of landmarks, give --landmarks")
        )
    if topic.type == names.PRESSURE:
        is_read = len(topic.signals["pressure"].values) > 2
        return (medium(topic, topics)[0], "") if is_read else ("", "it has no usable values")
    if topic.type == names.MAGNETIC_FIELD:
        is_live = len(topic.live(fields.MAGNETIC_FIELD)) == 3
        return ("magnetometer", "") if is_live else ("", "not all of its axes ever change")
    if topic.type in FIXES:
        return ("gnss", "") if topic.signals else ("", "it never has a fix")
    if topic.type in (names.TWIST, names.TWIST_WITH_COVARIANCE):
        is_earthly = _WORLDS.search(topic.frame) or re.search(
            "gps|gnss|fix", topic.name + topic.frame
        )
        if is_earthly and not motion.is_in_own_axes(topic):
            has_gnss = any(each.type in FIXES for each in topics)
            return ("gnss_velocity", "") if has_gnss else ("", "it seems to be in the world's axes")
        return "twist", ""
    plain = {names.ODOMETRY: "odometry", names.IMU: "imu", names.QUATERNION: "heading"}
    if topic.type not in plain and topic.frame and on_robot(topic.frame):
        return "", f"its frame {topic.frame} moves with the robot, so it is no pose of the robot"
    return plain.get(topic.type, "pose"), ""


def choose(
    topics: Mapping[str, TopicSurvey],
    landmarks: Collection[str],
    were_named: bool,
    on_robot: Callable[[str], bool],
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the type of each topic to fuse, and why each other one is left out."""
    types: dict[str, str] = {}
    left_out: dict[str, str] = {}
    for topic in sorted(topics.values(), key=_preference):
        kind, reason = sensor_type(topic, topics.values(), landmarks, on_robot)
        if topic.type == names.UNSTAMPED_TWIST or (
            not were_named and _NOT_A_SENSOR.search(topic.name)
        ):
            reason = "it is a command, not a measurement"
        elif not were_named and _DERIVED.search(topic.name):
            reason = "by its name it is an estimate, not a sensor"
        for other in (topics[name] for name in types if not reason and kind != "landmark"):
            is_same_device = kind in ("imu", "gnss", "magnetometer") and (kind, topic.frame) == (
                types[other.name],
                other.frame,
            )
            if is_copy(other, topic):
                reason = f"it is the same source as {other.name}, which would count twice"
            elif is_same_device and not were_named:
                reason = f"it shares a frame with {other.name}; to fuse both, give --topics"
        if reason:
            left_out[topic.name] = reason
        else:
            types[topic.name] = kind
    return types, left_out


def _preference(topic: TopicSurvey) -> tuple[object, ...]:
    """Of a source and its copy, the original is the one that is not called so, or is noisier."""
    speed = topic.signals.get("vx") if topic.readings else None
    roughness = round(speed.noise, 6) if speed and speed.is_live else 0.0
    richness = len(topic.live(fields.POSE + fields.TWIST)) if topic.readings else 0
    return (
        bool(_DERIVED.search(topic.name)),
        -roughness,
        -richness,
        -len(topic.readings),
        len(topic.name),
    )
