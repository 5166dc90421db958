"""Measurements of where the sensor is: its pose, and a beacon's distance or a landmark's place."""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, inner, routine, scratch
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models import body
from kf_estimator.models.layouts import NO_STATE, Build
from kf_estimator.models.motion import stored_place
from kf_estimator.models.sensing.selection import Mounted, Selection, select, select_change


class _WithAttitude(Mounted):
    measured: Quaternion
    """The base's attitude by the message; zeros if that has none."""


class _WithLandmark(Mounted):
    landmark: Triple


class _WithBeacon(_WithLandmark):
    number: int
    """Its place among the sensor's biases, if that has one for each beacon."""


@inner
def _beacon_bias(chosen: Selection, x: Vector, u: Vector) -> float:
    return float(x[chosen.travel + _WithBeacon(u).number]) if chosen.travel != NO_STATE else 0.0


@inner
def _place(build: Build, x: Vector, u: Vector) -> tuple[Triple, Triple, Quaternion]:
    """Return the sensor's position, its lever arm in the world, and the base's attitude."""
    position, attitude = body.pose(build, x)
    lever = rot.rotate(attitude, Mounted(u).mount)
    return rot.shifted(position, 1.0, lever), lever, attitude


@inner
def _error_from(measured: Quaternion, attitude: Quaternion) -> Quaternion:
    x, y, z, w = rot.compose(attitude, rot.inverse(measured))
    return (x, y, z, w) if w >= 0.0 else (-x, -y, -z, -w)


@inner
def _level_axes(measured: Quaternion) -> tuple[float, float]:
    """Return the cosine and sine of the measured heading."""
    x, y, z, w = measured
    cosine, sine = 1 - 2 * (y * y + z * z), 2 * (w * z + x * y)
    length = math.sqrt(cosine * cosine + sine * sine)
    return (cosine / length, sine / length) if length > 0.0 else (1.0, 0.0)


@inner
def _attitude_error(error: Quaternion, cosine: float, sine: float) -> Triple:
    """Split the rotation from the measured attitude into tilt and a turn about the vertical.

    Neither depends on the other, so either can be fused alone, and nothing is singular at pitch
    ±90°. The tilt is about the measured heading's axes, where it is roll and pitch.
    """
    x, y, z, w = error
    upright = math.sqrt(z * z + w * w)
    if upright < 1e-9:
        return math.pi * x, math.pi * y, 0.0
    a, b, _ = rot.log(((w * x + z * y) / upright, (w * y - z * x) / upright, 0.0, upright))
    return cosine * a + sine * b, cosine * b - sine * a, 2 * math.atan2(z, w)


@inner
def _attitude_error_change(error: Quaternion, cosine: float, sine: float, turn: Triple) -> Triple:
    """The tilt is (a, b) times 2h / (sin h cos h), where h is half its angle."""
    x, y, z, w = error
    dx, dy, dz, dw = rot.compose((turn[0] / 2, turn[1] / 2, turn[2] / 2, 0.0), error)
    tilted, upright = x * x + y * y, z * z + w * w
    if upright < 1e-18:
        return math.pi * dx, math.pi * dy, 0.0
    factor, slope = 2 + tilted * 4 / 3, 8 / 3 + tilted * 64 / 15  # the series of what follows
    if tilted > 1e-6:
        product = math.sqrt(tilted * upright)
        factor = 2 * math.atan2(math.sqrt(tilted), math.sqrt(upright)) / product
        slope = (2 - factor * (upright - tilted)) / (product * product)
    d_factor = slope * (x * dx + y * dy)
    da = factor * (dw * x + w * dx + dz * y + z * dy) + d_factor * (w * x + z * y)
    db = factor * (dw * y + w * dy - dz * x - z * dx) + d_factor * (w * y - z * x)
    return cosine * da + sine * db, cosine * db - sine * da, 2 * (w * dz - z * dw) / upright


@routine
def pose(model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    """The sensor's position, and the base's attitude less the measured one."""
    build, measured = Build(model.parameters), _WithAttitude(u).measured
    cosine, sine = _level_axes(measured)
    for row in range(len(points)):
        place, _, attitude = _place(build, points[row], u)
        error = _attitude_error(_error_from(measured, attitude), cosine, sine)
        select(Selection(model.parameters), points[row], place, error, out[row])
    return 0


@routine
def pose_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    build, measured, x = Build(model.parameters), _WithAttitude(u).measured, point[0]
    (cosine, sine), (_, lever, attitude) = _level_axes(measured), _place(build, x, u)
    error, d = _error_from(measured, attitude), scratch(len(x))
    unscaled = rot.ZERO, rot.ZERO  # no part of a pose has a scale
    for column in model.reads:
        d[stored_place(build, column)] = 1.0
        shift, turn = body.pose_change(build, d)
        is_turned = turn[0] + turn[1] + turn[2] != 0.0
        d_error = _attitude_error_change(error, cosine, sine, turn) if is_turned else rot.ZERO
        changes = rot.shifted(shift, 1.0, rot.cross(turn, lever)), d_error
        select_change(Selection(model.parameters), x, d, unscaled, changes, out, column)
        d[stored_place(build, column)] = 0.0
    return 0


@routine
def distance(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    for row in range(len(points)):
        place = _place(Build(model.parameters), points[row], u)[0]
        length = rot.length(rot.shifted(_WithLandmark(u).landmark, -1.0, place))
        select(Selection(model.parameters), points[row], (length, 0.0, 0.0), rot.ZERO, out[row])
        out[row, 0] += _beacon_bias(Selection(model.parameters), points[row], u)
    return 0


@routine
def distance_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    build, x, d = Build(model.parameters), point[0], scratch(point.shape[1])
    place, lever, _ = _place(build, x, u)
    offset = rot.shifted(_WithLandmark(u).landmark, -1.0, place)
    length = rot.length(offset)
    away = rot.scaled(-1 / length if length > 0.0 else 0.0, offset)
    values = (length, 0.0, 0.0), rot.ZERO
    for column in model.reads:
        d[stored_place(build, column)] = 1.0
        shift, turn = body.pose_change(build, d)
        d_length = rot.dot(away, rot.shifted(shift, 1.0, rot.cross(turn, lever)))
        changes = (d_length, 0.0, 0.0), rot.ZERO
        select_change(Selection(model.parameters), x, d, values, changes, out, column)
        out[0, column] += _beacon_bias(Selection(model.parameters), d, u)
        d[stored_place(build, column)] = 0.0
    return 0


@inner
def _polar(point: Triple) -> Triple:
    x, y, z = point
    return math.hypot(x, y), math.atan2(y, x), z


@routine
def sighting(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """Level range, bearing and height of the landmark, in the base's axes."""
    for row in range(len(points)):
        place, _, attitude = _place(Build(model.parameters), points[row], u)
        seen = rot.rotate(
            rot.inverse(attitude), rot.shifted(_WithLandmark(u).landmark, -1.0, place)
        )
        select(Selection(model.parameters), points[row], _polar(seen), rot.ZERO, out[row])
    return 0


@routine
def sighting_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    build, x, d = Build(model.parameters), point[0], scratch(point.shape[1])
    place, lever, attitude = _place(build, x, u)
    offset, back = rot.shifted(_WithLandmark(u).landmark, -1.0, place), rot.inverse(attitude)
    ahead, left, _ = seen = rot.rotate(back, offset)
    values, from_base = (_polar(seen), rot.ZERO), rot.shifted(offset, 1.0, lever)
    per_range = 1 / values[0][0] if values[0][0] > 0.0 else 0.0
    for column in model.reads:
        d[stored_place(build, column)] = 1.0
        shift, turn = body.pose_change(build, d)
        dx, dy, dz = rot.rotate(back, rot.shifted(rot.cross(from_base, turn), -1.0, shift))
        d_polar = (ahead * dx + left * dy) * per_range, (ahead * dy - left * dx) * per_range**2, dz
        select_change(Selection(model.parameters), x, d, values, (d_polar, rot.ZERO), out, column)
        d[stored_place(build, column)] = 0.0
    return 0
