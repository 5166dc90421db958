"""A state as the numbers of a nav_msgs/Odometry, in one compiled call."""

from __future__ import annotations

import kf_estimator.core.rotations as rot
from kf_estimator.core.linalg import add_congruence, assign
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, call, kernel, scratch
from kf_estimator.models import body
from kf_estimator.models.layouts import PLANAR, Build

POSE_COVARIANCE, TWIST, TWIST_COVARIANCE, SIZE = 7, 43, 49, 85  # places among the numbers
AT_BASE = 4  # so many zeros after the input are a mount and an argument that change nothing

_FLAT = 1e-6  # the variance of what the planar model holds at zero
_PLANAR_AXES = (0, 1, -1, -1, -1, 2)  # the coordinate of each axis of a pose


@kernel
def describe(
    twist: NativeModel, mean: Vector, covariance: Matrix, inputs: Vector, out: Vector
) -> int:
    """`twist` is the model of all six axes at the base."""
    build, u = Build(twist.parameters), scratch(len(inputs) + AT_BASE)
    assign(u, inputs)
    position, attitude = body.pose(build, mean)
    rot.store(out, 0, position)
    rot.store(out, 3, attitude)
    jacobian, spread = scratch((6, len(covariance))), scratch((6, 6))
    values = out[TWIST:TWIST_COVARIANCE]
    call(twist.linearize, twist, mean, covariance, u, 0.0, 0.0, values, jacobian, spread)
    add_congruence(spread, jacobian, covariance, scratch(jacobian.shape))
    for i in range(6):
        for j in range(6):
            row, column = (_PLANAR_AXES[i], _PLANAR_AXES[j]) if build.kind == PLANAR else (i, j)
            is_held, flat = row < 0 or column < 0, _FLAT * (i == j)
            out[POSE_COVARIANCE + 6 * i + j] = flat if is_held else covariance[row, column]
            out[TWIST_COVARIANCE + 6 * i + j] = (
                flat if is_held else (spread[i, j] + spread[j, i]) / 2
            )
    return 0
