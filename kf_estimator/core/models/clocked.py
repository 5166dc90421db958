"""A per-step model on a clock of its own, so that it serves steps of any length.

Its `inner` steps once for each tick that a prediction passes. Ticks lie halfway between multiples
of the period, so that readings which come once a period, with jitter, are one step apart.
"""

from __future__ import annotations

import math

from kf_estimator.core.linalg import assign, assign_matrix, fill
from kf_estimator.core.models.evaluation import NativeModel, chain, evaluate
from kf_estimator.core.native import Matrix, Vector, call, flat, inner, routine, scratch


@inner
def _ticks(model: NativeModel, t: float) -> int:
    return math.floor(t / model.period + 0.5 + 1e-6)


@routine
def step_by_clock(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    previous, period = scratch(out.shape), model.period
    assign_matrix(out, points)
    for tick in range(_ticks(model, t), _ticks(model, t + dt)):
        assign_matrix(previous, out)
        evaluate(NativeModel(model.inner), previous, u, tick * period, period, out)
    return 0


@routine
def linearize_by_clock(
    model: NativeModel,
    state: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    jacobian: Matrix,
    noise: Matrix,
) -> int:
    start, transition, added = scratch(len(state)), scratch(noise.shape), scratch(noise.shape)
    each, period = NativeModel(model.inner), model.period
    assign(value, state)
    fill(flat(noise), 0.0)
    fill(flat(jacobian), 0.0)
    for i in range(len(jacobian)):
        jacobian[i, i] = 1.0
    for tick in range(_ticks(model, t), _ticks(model, t + dt)):
        assign(start, value)
        given = start, covariance, u, tick * period, period
        call(each.linearize, each, *given, value, transition, added)
        chain(jacobian, noise, transition, added)
    return 0
