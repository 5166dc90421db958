"""Vectors and unit quaternions as tuples, for Python and compiled code alike.

Quaternions are Hamilton's, ordered x, y, z, w as in ROS. Tuples cost no allocation in a kernel
and are quicker than numpy in the interpreter.
"""

from __future__ import annotations

import math

from kf_estimator.core.arrays import Array
from kf_estimator.core.native import shared

Triple = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

ZERO: Triple = (0.0, 0.0, 0.0)
IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)


@shared
def wrap(angle: float) -> float:
    """Return the same angle within ±π."""
    return angle if -math.pi <= angle <= math.pi else (angle + math.pi) % math.tau - math.pi


@shared
def triple_at(values: Array, start: int) -> Triple:
    return values[start], values[start + 1], values[start + 2]


@shared
def quaternion_at(values: Array, start: int) -> Quaternion:
    return values[start], values[start + 1], values[start + 2], values[start + 3]


@shared
def store(values: Array, start: int, items: tuple[float, ...]) -> None:
    for i in range(len(items)):
        values[start + i] = items[i]


@shared
def shifted(a: Triple, scale: float, b: Triple) -> Triple:
    """Return a + scale · b."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@shared
def scaled(scale: float, a: Triple) -> Triple:
    return scale * a[0], scale * a[1], scale * a[2]


@shared
def times(a: Triple, b: Triple) -> Triple:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@shared
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@shared
def vector_part(q: Quaternion) -> Triple:
    return q[0], q[1], q[2]


@shared
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@shared
def length(a: Triple) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])


@shared
def compose(a: Quaternion, b: Quaternion) -> Quaternion:
    """Return the rotation that applies b, then a."""
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] - a[0] * b[2] + a[1] * b[3] + a[2] * b[0],
        a[3] * b[2] + a[0] * b[1] - a[1] * b[0] + a[2] * b[3],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@shared
def inverse(q: Quaternion) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


@shared
def normalized(q: Quaternion) -> Quaternion:
    scale = 1.0 / math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    return q[0] * scale, q[1] * scale, q[2] * scale, q[3] * scale


@shared
def rotate(q: Quaternion, v: Triple) -> Triple:
    (i, j, k, w), (a, b, c) = q, v
    x, y, z = 2.0 * (j * c - k * b), 2.0 * (k * a - i * c), 2.0 * (i * b - j * a)
    return a + w * x + j * z - k * y, b + w * y + k * x - i * z, c + w * z + i * y - j * x


@shared
def about_z(angle: float) -> Quaternion:
    return 0.0, 0.0, math.sin(angle / 2), math.cos(angle / 2)


@shared
def heading(q: Quaternion) -> float:
    """Return the yaw of Rz(yaw) Ry(pitch) Rx(roll)."""
    return math.atan2(2 * (q[3] * q[2] + q[0] * q[1]), 1 - 2 * (q[1] * q[1] + q[2] * q[2]))


@shared
def exp(v: Triple) -> Quaternion:
    """Return the quaternion of a rotation vector."""
    square = v[0] * v[0] + v[1] * v[1] + v[2] * v[2]
    if square < 1e-4:  # the series is exact to rounding here, and spares a sine and a cosine
        scale, w = 0.5 - square / 48 + square * square / 3840, 1 - square / 8 + square**2 / 384
    else:
        angle = math.sqrt(square)
        scale, w = math.sin(angle / 2) / angle, math.cos(angle / 2)
    return v[0] * scale, v[1] * scale, v[2] * scale, w


@shared
def log(q: Quaternion) -> Triple:
    """Return the shortest rotation vector of a quaternion."""
    square = q[0] * q[0] + q[1] * q[1] + q[2] * q[2]
    if square < 1e-5:
        scale = 2 + square / 3 + 0.15 * square * square
    else:
        sine = math.sqrt(square)
        scale = 2 * math.atan2(sine, abs(q[3])) / sine
    return scaled(math.copysign(scale, q[3]), (q[0], q[1], q[2]))
