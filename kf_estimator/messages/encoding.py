"""Estimates as little-endian CDR bytes; building message objects would cost more than filtering."""

from __future__ import annotations

import functools
import struct
from collections.abc import Collection, Sequence

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.estimate import Estimate, RobotEstimate
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages.decoding import StampedTransform

_START = b"\x00\x01\x00\x00"
_TIME, _COUNT = struct.Struct("<iI"), struct.Struct("<I")
_SEVEN, _SIX = struct.Struct("<7d"), struct.Struct("<6d")
_NO_TWIST = bytes(8 * 42)


def _string(text: str, place: int) -> bytes:
    encoded = text.encode() + b"\0"
    return bytes(-place % 4) + _COUNT.pack(len(encoded)) + encoded


@functools.lru_cache(maxsize=64)
def _frames(place: int, *frames: str) -> bytes:
    """Return strings that start at a place, padded for the doubles that follow them."""
    encoded = b""
    for frame in frames:
        encoded += _string(frame, place + len(encoded))
    return encoded + bytes((4 - place - len(encoded)) % 8)


def _time(stamp: int) -> bytes:
    seconds, nanoseconds = divmod(stamp, SECOND)
    return _TIME.pack(min(max(seconds, -(2**31)), 2**31 - 1), nanoseconds)


def _doubles(values: Array) -> bytes:
    return np.asarray(values, "<f8").tobytes()


def odometry(estimate: RobotEstimate, frame: str, child_frame: str) -> bytes:
    head = _START + _time(estimate.stamp) + _frames(12, frame, child_frame)
    return head + _doubles(estimate.as_odometry)


def position_odometry(stamp: int, frame: str, position: Triple, covariance: Array) -> bytes:
    """An Odometry that holds only a position, with its 3×3 covariance."""
    pose = _SEVEN.pack(*position, 0, 0, 0, 1) + _doubles(np.pad(covariance, (0, 3)))
    return _START + _time(stamp) + _frames(12, frame, "") + pose + _NO_TWIST


def acceleration(estimate: RobotEstimate, frame: str, angular: Triple, variances: Triple) -> bytes:
    covariance = np.diag((0.0, 0.0, 0.0, *variances))
    covariance[:3, :3] = estimate.acceleration_covariance
    values = _SIX.pack(*estimate.acceleration, *angular)
    return _START + _time(estimate.stamp) + _frames(12, frame) + values + _doubles(covariance)


def imu(estimate: RobotEstimate, frame: str, force: Triple) -> bytes:
    """The orientation's covariance is about the world's axes, as an Odometry's is."""
    parts = (
        (estimate.orientation, estimate.pose_covariance[3:, 3:]),
        (estimate.angular_velocity, estimate.twist_covariance[3:, 3:]),
        (force, estimate.acceleration_covariance),
    )
    numbers = np.concatenate([np.ravel(each) for part in parts for each in part])
    return _START + _time(estimate.stamp) + _frames(12, frame) + _doubles(numbers)


def transforms(stamped: Sequence[StampedTransform]) -> bytes:
    data = _START + _COUNT.pack(len(stamped))
    for parent, child, transform, stamp in stamped:
        data += _time(stamp) + _frames(len(data) + 8, parent, child) + _transform(transform)
    return data


def path(stamp: int, frame: str, poses: Collection[tuple[int, Transform]]) -> bytes:
    data = bytearray(_START + _time(stamp) + _string(frame, 12))
    data += bytes(-len(data) % 4) + _COUNT.pack(len(poses))
    for pose_stamp, pose in poses:
        data += _time(pose_stamp) + _frames(len(data) % 8, frame) + _transform(pose)
    return bytes(data)


def _transform(transform: Transform) -> bytes:
    return _SEVEN.pack(*transform.translation, *transform.rotation)


def fix(stamp: int, frame: str, geodetic: Triple, covariance: Array, status: int = 0) -> bytes:
    data = _START + _time(stamp) + _string(frame, 12) + struct.pack("b", status)
    data += bytes(len(data) % 2) + struct.pack("<H", 1)  # the service: GPS
    data += bytes((4 - len(data)) % 8) + struct.pack("<3d", *geodetic) + _doubles(covariance)
    return data + b"\x03"  # the covariance is known


@functools.lru_cache(maxsize=8)
def _named(frame: str, names: tuple[str, ...]) -> bytes:
    """Return what follows the stamp: the frame, and the names as a sequence."""
    data = _string(frame, 12)
    data += bytes(-len(data) % 4) + _COUNT.pack(len(names))
    for name in names:
        data += _string(name, len(data))
    return data + bytes(-len(data) % 4)


def _append_doubles(data: bytearray, values: Array) -> None:
    data += _COUNT.pack(len(values))
    data += bytes((4 - len(data)) % 8) + _doubles(values)


def state(estimate: Estimate, frame: str) -> bytes:
    """A JointState: each state's name, its value as position and its sigma as effort."""
    data = bytearray(_START + _time(estimate.stamp) + _named(frame, estimate.names))
    _append_doubles(data, estimate.values)
    data += _COUNT.pack(0)
    _append_doubles(data, estimate.sigmas)
    return bytes(data)


def modes(estimate: Estimate) -> bytes:
    """A JointState: each mode's name, and its probability as position."""
    data = bytearray(_START + _time(estimate.stamp) + _named("", tuple(estimate.modes)))
    _append_doubles(data, np.array(list(estimate.modes.values())))
    return bytes(data + 2 * _COUNT.pack(0))


def covariance(estimate: Estimate, frame: str) -> bytes:
    """A JointTrajectory: the states' names, and each row of the covariance as a point."""
    data = bytearray(_START + _time(estimate.stamp) + _named(frame, estimate.names))
    data += _COUNT.pack(len(estimate.names))
    for row in estimate.covariance:
        _append_doubles(data, row)
        data += bytes(3 * 4 + 8)  # three empty sequences and a zero duration
    return bytes(data)
