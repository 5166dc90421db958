"""Checking the Jacobians that a user has written."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import as_vector
from kf_estimator.core.errors import ModelError
from kf_estimator.core.models.base import linearized
from kf_estimator.core.models.functions import Role
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.spaces import Vector


def check_jacobians(
    process: ProcessModel,
    *measurements: MeasurementModel,
    at: ArrayLike,
    u: ArrayLike = (),
    t: float = 0.0,
    dt: float = 0.1,
    tolerance: float = 1e-5,
) -> None:
    """Compare each given Jacobian with a numerical one; a ModelError names the worst entry.

    `at` is a state (n,), and `t` and `dt` are in seconds. The `tolerance` is relative to one plus
    the entry's size.
    """
    x, inputs = process.space.point(at, "at"), as_vector(u, "u")
    models = [model for model in (process, *measurements) if Role.JACOBIAN in model.roles]
    if not models:
        raise ValueError("none of these models was given a Jacobian")
    for model in models:
        model.check_at(process.domain, x, inputs, t, dt)
        natives = [each.native(process.domain) for each in (model, model.without_jacobian())]
        outputs = Vector(*model.space.names) if model.continuous else model.space
        given, derived = (
            linearized(vars(each).get("inner", each), process.space, outputs, x, inputs, t, dt)[1]
            for each in natives
        )
        error = np.abs(given - derived) / (1 + np.abs(derived))
        row, column = np.unravel_index(error.argmax(), error.shape)
        if not error[row, column] <= tolerance:
            raise ModelError(
                f"the Jacobian gives d {model.space.names[row]} / d {process.space.names[column]}"
                f" = {given[row, column]:.6g}, but numerically it is {derived[row, column]:.6g}"
            )
