"""A user's own kind of measurement: any function of how the sensor itself lies and moves."""

from __future__ import annotations

import kf_estimator.core.rotations as rot
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Layout, Matrix, Vector, call, routine, scratch
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models import body
from kf_estimator.models.layouts import NO_STATE, Build
from kf_estimator.models.sensing.motions import at_mount
from kf_estimator.models.sensing.selection import MOST_OUTPUTS, Mounted, Selection, select
from kf_estimator.models.units import units_of


class Motion(Layout):
    """A sensor's pose in the world, and its motion in its own axes."""

    position: Triple
    orientation: Quaternion
    velocity: Triple
    rates: Triple


class _WithRotation(Mounted):
    rotation: Quaternion
    """Of the mount. The user's own arguments follow."""


_MOTION_SIZE, _OWN_ARGUMENTS = Motion.WIDTH, _WithRotation.WIDTH


@routine
def through_motion(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    build, chosen, given = Build(model.parameters), Selection(model.parameters), _WithRotation(u)
    motions, values = scratch((len(points), _MOTION_SIZE)), scratch((len(points), MOST_OUTPUTS))
    back = rot.inverse(given.rotation)
    for row in range(len(points)):
        x, motion = points[row], Motion(motions[row])
        position, attitude = body.pose(build, x)
        twist = body.twist(build, units_of(build, x), x, u, NO_STATE)
        motion.position = rot.shifted(position, 1.0, rot.rotate(attitude, given.mount))
        motion.orientation = rot.compose(attitude, given.rotation)
        motion.velocity, motion.rates = (
            rot.rotate(back, at_mount(twist, u)),
            rot.rotate(back, twist[1]),
        )
    own = NativeModel(chosen.inner_model)
    call(own.function, own, motions, u[_OWN_ARGUMENTS:], t, dt, values)
    for row in range(len(points)):
        first, second = rot.triple_at(values[row], 0), rot.triple_at(values[row], 3)
        select(chosen, points[row], first, second, out[row])
    return 0
