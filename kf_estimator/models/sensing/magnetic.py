"""The Earth's field as a magnetometer reads it, as a measurement of the heading alone."""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Layout, Matrix, Vector, inner, routine, scratch
from kf_estimator.core.rotations import Triple
from kf_estimator.models import body
from kf_estimator.models.layouts import Build
from kf_estimator.models.motion import stored_place
from kf_estimator.models.sensing.selection import Mounted, Selection, select, select_change


class EarthField(Layout):
    """The sensor's own states, in this order."""

    north_field: float
    down_field: float
    declination: float
    declination_drift: float
    lag: float
    """Seconds by which its readings are behind the gyro's."""


class WithVertical(Mounted):
    up: Triple
    """In the base's axes. It is given, and not taken from the state, so no tilt is measured."""
    swing: Triple
    """How the reading would differ for each second of lag, at the present rates."""


@inner
def _north(build: Build, chosen: Selection, x: Vector, up: Triple) -> Triple:
    earth = EarthField(x[chosen.travel :])
    angle = earth.declination + earth.declination_drift
    north = rot.rotate(rot.inverse(body.pose(build, x)[1]), (math.sin(angle), math.cos(angle), 0.0))
    level = rot.shifted(north, -rot.dot(north, up), up)
    return rot.scaled(1 / max(rot.length(level), 1e-9), level)


@routine
def field(model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    build, chosen, up = Build(model.parameters), Selection(model.parameters), WithVertical(u).up
    for row in range(len(points)):
        x, earth = points[row], EarthField(points[row, chosen.travel :])
        level = rot.scaled(earth.north_field, _north(build, chosen, x, up))
        whole = rot.shifted(level, -earth.down_field, up)
        select(chosen, x, rot.shifted(whole, earth.lag, WithVertical(u).swing), rot.ZERO, out[row])
    return 0


@routine
def field_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """It is exact where the given vertical is the state's."""
    build, chosen, up = Build(model.parameters), Selection(model.parameters), WithVertical(u).up
    x, d = point[0], scratch(point.shape[1])
    north, change = _north(build, chosen, x, up), EarthField(d[chosen.travel :])
    east = rot.scaled(EarthField(x[chosen.travel :]).north_field, rot.cross(north, up))
    for column in model.reads:
        d[stored_place(build, column)] = 1.0
        turn = body.pose_change(build, d)[1][2] + change.declination + change.declination_drift
        level = rot.shifted(rot.scaled(change.north_field, north), turn, east)
        whole = rot.shifted(level, -change.down_field, up)
        changes = rot.shifted(whole, change.lag, WithVertical(u).swing), rot.ZERO
        select_change(chosen, x, d, (rot.ZERO, rot.ZERO), changes, out, column)
        d[stored_place(build, column)] = 0.0
    return 0
