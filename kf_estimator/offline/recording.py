"""Readings as a bag, serialized by rosbags."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from rosbags.interfaces import (
    Connection,
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer

from kf_estimator.core.arrays import Array
from kf_estimator.fusion import readings
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.readings import Covariance, Reading, RosMessage
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import encoding, names
from kf_estimator.offline.outputs import standard_types

_NEVER = QosTime(2147483647, 4294967295)
_LATCHED = Qos(
    history=QosHistory.KEEP_LAST,
    depth=1,
    reliability=QosReliability.RELIABLE,
    durability=QosDurability.TRANSIENT_LOCAL,
    deadline=_NEVER,
    lifespan=_NEVER,
    liveliness=QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_NEVER,
    avoid_ros_namespace_conventions=False,
)


def _make(kind: str, *fields: RosMessage) -> RosMessage:
    return standard_types().types[kind if "/" in kind else f"geometry_msgs/msg/{kind}"](*fields)


def _matrix(covariance: Covariance, size: int) -> Array:
    return np.array(covariance or [0.0] * size**2, dtype=float)


def _pose(reading: readings.PoseReading) -> RosMessage:
    pose = _make(
        "Pose", _make("Point", *reading.position), _make("Quaternion", *reading.orientation)
    )
    return _make("PoseWithCovariance", pose, _matrix(reading.covariance, 6))


def _twist(reading: readings.TwistReading) -> RosMessage:
    twist = _make("Twist", _make("Vector3", *reading.linear), _make("Vector3", *reading.angular))
    return _make("TwistWithCovariance", twist, _matrix(reading.covariance, 6))


def _content(reading: Reading) -> tuple[str, str, tuple[object, ...]]:
    """Return a reading's message type, its frame, and the fields after the header."""
    match reading:
        case readings.OdometryReading(_, pose, twist):
            return names.ODOMETRY, pose.frame, (pose.child_frame, _pose(pose), _twist(twist))
        case readings.PoseReading():
            return names.POSE_WITH_COVARIANCE, reading.frame, (_pose(reading),)
        case readings.TwistReading():
            return names.TWIST_WITH_COVARIANCE, reading.frame, (_twist(reading),)
        case readings.PointReading():
            return names.POINT, reading.frame, (_make("Point", *reading.point),)
        case readings.PressureReading():
            return names.PRESSURE, reading.frame, (reading.pressure, reading.variance)
        case readings.MagneticReading():
            field = _make("Vector3", *reading.field)
            return names.MAGNETIC_FIELD, reading.frame, (field, _matrix(reading.covariance, 3))
        case readings.RangeReading():
            return (
                names.RANGE,
                reading.landmark,
                (0, 0.0, 0.0, math.inf, reading.range, reading.variance),
            )
        case readings.GnssReading():
            status = _make("sensor_msgs/msg/NavSatStatus", 0 if reading.has_fix else -1, 1)
            return (
                names.FIX,
                reading.frame,
                (status, *reading[1:4], _matrix(reading.covariance, 3), 2),
            )
        case readings.ImuReading():
            parts = (
                ("Quaternion", reading.orientation, reading.orientation_covariance),
                ("Vector3", reading.angular_velocity, reading.angular_velocity_covariance),
                ("Vector3", reading.acceleration, reading.acceleration_covariance),
            )
            fields = []
            for kind, value, covariance in parts:
                fields.append(_make(kind, *(value or [0.0] * (3 + (kind == "Quaternion")))))
                fields.append(_matrix(covariance if value else (-1.0,) + (0.0,) * 8, 3))
            return names.IMU, reading.frame, tuple(fields)
    raise TypeError(f"a {type(reading).__name__} has no one message type")


def serialize(reading: Reading) -> tuple[str, bytes]:
    """Return the type and bytes of the message that a driver would publish."""
    kind, frame, fields = _content(reading)
    time = _make("builtin_interfaces/msg/Time", *divmod(reading.stamp, SECOND))
    message = _make(kind, _make("std_msgs/msg/Header", time, frame), *fields)
    return kind, bytes(standard_types().serialize_cdr(message, kind))


def static_transforms(mounts: Mapping[str, Transform], stamp: int = 0) -> bytes:
    return encoding.transforms(
        [("base_link", frame, mount, stamp) for frame, mount in mounts.items()]
    )


def write_bag(
    folder: Path, messages: Iterable[tuple[int, str, Reading]], mounts: Mapping[str, Transform]
) -> None:
    """Write an MCAP bag of (time, topic, reading), with the mounts on /tf_static."""
    with Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        connections: dict[str, Connection] = {}

        def write(topic: str, kind: str, time: int, data: bytes, qos: list[Qos]) -> None:
            if topic not in connections:
                connections[topic] = writer.add_connection(
                    topic, kind, typestore=standard_types(), offered_qos_profiles=qos
                )
            writer.write(connections[topic], time, data)

        for time, topic, reading in messages:
            if mounts and not connections:
                write("/tf_static", names.TF, time, static_transforms(mounts, time), [_LATCHED])
            kind, data = serialize(reading)
            write(topic, kind, time, data, [])
