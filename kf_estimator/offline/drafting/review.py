"""The findings of `init`, for a configuration that exists."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.systems.base import System
from kf_estimator.messages import decoding
from kf_estimator.models import fields
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.drafting.clocks import clock_faults
from kf_estimator.offline.drafting.draft import find_mount, mount_frame
from kf_estimator.offline.drafting.findings import find_faults
from kf_estimator.offline.drafting.survey import read_frames, survey
from kf_estimator.offline.replay import StaticTransform, find_topic


def counted_twice(system: System) -> Iterator[str]:
    for name, sensor in system.config.sensors.items():
        pairs = zip(fields.POSE, fields.TWIST, strict=True)
        both = [f"{pose} and {rate}" for pose, rate in pairs if {pose, rate} <= set(sensor.fields)]
        if both and sensor.type == "odometry":
            yield f"{name}: {both[0]} are one measurement, counted twice; fuse the twist alone"


def review(bag: Bag, system: System, transforms: Sequence[StaticTransform]) -> Iterator[str]:
    settings, frames = system.config, read_frames(bag)
    for each in transforms:
        frames.add(*each)
    named = (
        (find_topic(bag, name), sensor)
        for sensor in settings.sensors.values()
        for name in sensor.topic
    )
    sensors = {
        t: s
        for t, s in named
        if t and s.type != "generic" and bag.topics[t].type in decoding.DECODERS
    }
    topics, mounts = survey(bag, sensors), {}
    for name, topic in topics.items():
        sensor = sensors[name]
        frame = sensor.frame or (mount_frame(topic, sensor.type) if topic.readings else "")
        given = Transform.from_xyz_rpy(sensor.mount) if sensor.mount else None
        mount = given or find_mount(frames, settings.base_frame, frame)
        is_frd = mount is not None and sensor.convention == "ned"
        mounts[name] = (
            mount.then(Transform(rotation=(1.0, 0.0, 0.0, 0.0))) if mount and is_frd else mount
        )
    for name, found, keys in clock_faults(bag, topics):
        if not name:
            yield found
        elif not (sensors[name].own_clock or abs(sensors[name].time_offset) > 1):
            remedy = ", ".join(f"{key}: {str(value).lower()}" for key, value in keys.items())
            yield f"{name}: {found}; synchronise the clocks, or set {remedy}"
    yield from find_faults(topics, mounts)
