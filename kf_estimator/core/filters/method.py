"""A Kalman filter as compiled code sees it: two routines that step a mean and a spread.

    predict(method, model, mean, spread, u, t, dt, cross) -> status
    update(method, model, mean, spread, z, u, t, record) -> status

The spread is the covariance or its factor. `cross` receives the covariance of the new state with
the old, for smoothers. A record that is longer than it must be receives the transposed gain too.
A routine changes mean and spread only if it succeeds.
"""

from __future__ import annotations

import functools

from kf_estimator.core.filters.base import DONE, NOT_FINITE
from kf_estimator.core.linalg import add_gram, all_finite, assign, assign_matrix, fill
from kf_estimator.core.native import Matrix, Struct, Vector, flat, inlined, inner
from kf_estimator.core.results import INNOVATION


class Method(Struct):
    """The two routines, and the settings that they read. Give it routines, not their addresses."""

    predict: int
    update: int
    is_factored: int
    judge_collapse: int  # zero where nothing watches the precision

    unbounded_predict: int
    unbounded_update: int

    iterations: int
    curvature: int  # the routine for second-order terms
    nominal: Matrix
    nominal_times: Vector

    transform: int  # the routine for the unscented transform
    rein_in: int  # and that for points which would pass a bound, or wrap an output
    alpha: float
    beta: float
    kappa: float  # NaN for 3 - n
    simplex_weight: float  # of the centre; negative for symmetric points
    centred: int

    def __reduce__(self) -> tuple[object, ...]:
        given = {name: value for name, value in vars(self).items() if name in self._offsets}
        return functools.partial(Method, **given), ()


@inner
def commit(mean: Vector, spread: Matrix, new_mean: Vector, new_spread: Matrix) -> int:
    if not (all_finite(new_mean) and all_finite(flat(new_spread))):
        return NOT_FINITE
    assign(mean, new_mean)
    assign_matrix(spread, new_spread)
    return DONE


@inlined
def report_gain(record: Vector, gain: Matrix) -> None:
    start = INNOVATION + len(gain) * (1 + len(gain))
    if len(record) > start:
        assign(record[start:], flat(gain))


@inner
def store_covariance(method: Method, covariance: Matrix, spread: Matrix) -> None:
    if method.is_factored:
        fill(flat(covariance), 0.0)
        add_gram(covariance, 1.0, spread, spread)
    else:
        assign_matrix(covariance, spread)
