"""Which of a bag's topics to fuse, and as what."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence

from kf_estimator.files import InputError
from kf_estimator.fusion.settings import suggest
from kf_estimator.messages import decoding, names
from kf_estimator.models import fields
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.drafting.findings import is_copy
from kf_estimator.offline.drafting.survey import TopicSurvey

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


def sensor_type(topic: TopicSurvey, landmarks: Collection[str], has_gnss: bool) -> tuple[str, str]:
    """Return a topic's type of sensor, or nothing and the reason."""
    if not topic.readings or not topic.rate:
        return "", "it has no stamps that advance"
    if topic.type == names.RANGE:
        is_known = any(each.landmark.lstrip("/") in landmarks for each in topic.readings)
        return ("range", "") if is_known else ("", "for ranges to beacons, give --landmarks")
    if topic.type == names.POINT:
        if topic.name.rpartition("/")[2] in landmarks:
            return "landmark", ""
        is_world = _WORLDS.search(topic.frame) or not topic.frame
        return (
            ("position", "") if is_world else ("", "for sightings of landmarks, give --landmarks")
        )
    if topic.type == names.PRESSURE:
        values = topic.signals["pressure"].values
        return ("depth" if len(values) and values.max() > 1.1e5 else "barometer"), ""
    if topic.type == names.FIX:
        return ("gnss", "") if topic.signals else ("", "it never has a fix")
    if topic.type in (names.TWIST, names.TWIST_WITH_COVARIANCE):
        is_earthly = _WORLDS.search(topic.frame) or re.search(
            "gps|gnss|fix", topic.name + topic.frame
        )
        if is_earthly:
            return ("gnss_velocity", "") if has_gnss else ("", "it seems to be in the world's axes")
        return "twist", ""
    plain = {names.ODOMETRY: "odometry", names.IMU: "imu", names.QUATERNION: "heading"}
    return plain.get(topic.type, "pose"), ""


def choose(
    topics: Mapping[str, TopicSurvey], landmarks: Collection[str], were_named: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the type of each topic to fuse, and why each other one is left out."""
    has_gnss = any(topic.type == names.FIX for topic in topics.values())
    types: dict[str, str] = {}
    left_out: dict[str, str] = {}
    for topic in sorted(topics.values(), key=_preference):
        kind, reason = sensor_type(topic, landmarks, has_gnss)
        if topic.type == names.UNSTAMPED_TWIST or (
            not were_named and _NOT_A_SENSOR.search(topic.name)
        ):
            reason = "it is a command, not a measurement"
        elif not were_named and _DERIVED.search(topic.name):
            reason = "by its name it is an estimate, not a sensor"
        for other in (topics[name] for name in types if not reason and kind != "landmark"):
            is_same_device = kind in ("imu", "gnss") and (kind, topic.frame) == (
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
