"""Learning noise and parameters from measurements alone: EM and direct maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_vector
from kf_estimator.core.errors import FilterError
from kf_estimator.core.filters.base import Filter
from kf_estimator.core.filters.gaussian import GaussianFilter
from kf_estimator.core.filters.method import Method
from kf_estimator.core.filters.sequences import Rows, RunOptions, Sensors, as_rows
from kf_estimator.core.linalg import (
    add_gram,
    add_scaled,
    assign,
    assign_matrix,
    cholesky,
    solve,
    transpose,
)
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.models.functions import Role
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.native import Matrix, Vector, as_row, call, flat, inner, kernel, scratch
from kf_estimator.core.regression import require_learnable, with_dynamics, with_observation
from kf_estimator.core.results import INNOVATION, Trajectory
from kf_estimator.core.spaces import minus

if TYPE_CHECKING:
    from typing_extensions import Unpack

_FORMS = ("full", "diagonal", "fixed")
_LEARNABLE = ("transition", "control", "observation", "mean", "covariance")


@dataclass(frozen=True)
class LearntNoise:
    """What EM learnt.

    Attributes:
        process, measurement: the models, with their learnt noise and matrices.
        log_likelihoods: before each iteration.
        mean, covariance: the prior, (n,) and (n, n).
    """

    process: ProcessModel
    measurement: MeasurementModel
    log_likelihoods: Array
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class LearntParameters:
    """What `maximize_likelihood` found.

    Attributes:
        parameters: shaped as the guess.
        log_likelihood: under them.
        converged: whether the search settled.
    """

    parameters: Array
    log_likelihood: float
    converged: bool


def expectation_maximization(
    start: GaussianFilter,
    model: MeasurementModel,
    measurements: ArrayLike,
    *,
    process_noise: str = "full",
    measurement_noise: str = "full",
    learn: Collection[str] = (),
    iterations: int = 100,
    tolerance: float = 1e-8,
    dt: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    predict_first: bool = True,
) -> LearntNoise:
    """Learn Q and R, each "full", "diagonal" or "fixed". The filter `start` is left as it is.

    Its kind makes this the linear, extended or unscented EM. `learn` adds any of "transition",
    "control" and "observation", the constant matrices of linear models, and "mean" and
    "covariance", of the prior. It stops early when the log-likelihood gains less than `tolerance`.
    The measurements (N, m) and the last arguments are those of `Filter.run`.
    """
    if process_noise not in _FORMS or measurement_noise not in _FORMS:
        raise ValueError(f"process_noise and measurement_noise are each one of {_FORMS}")
    if not isinstance(model, MeasurementModel):
        raise ValueError("EM takes one measurement model: for several, use maximize_likelihood")
    if not isinstance(start, GaussianFilter):
        raise ValueError("EM needs a smoother, so a Kalman filter: use maximize_likelihood")
    process = start.process
    for each, form in ((process, process_noise), (model, measurement_noise)):
        is_plain = each.is_additive and Role.NOISE not in each.roles
        is_timed = each.noise_per_second or (each is process and process.period)
        if form != "fixed" and (is_timed or not is_plain):
            raise ValueError("EM learns constant additive noise per step: use maximize_likelihood")
    learn = {learn} if isinstance(learn, str) else set(learn)
    if not learn <= set(_LEARNABLE):
        raise ValueError(f"learn takes any of {_LEARNABLE}, not {sorted(learn)}")
    require_learnable(process, model, learn)
    rows = as_rows(process, model, measurements, dt, inputs, predict_first)
    if len(rows.values) < 2 or np.isnan(rows.values).all():
        raise ValueError("EM needs at least two measurements")

    history: list[float] = []
    mean, covariance = start.moments()
    for _ in range(iterations):
        smoother = start.copy()
        smoother.process = process
        if not learn.isdisjoint(("mean", "covariance")):
            smoother.set_moments(mean, covariance)
        smoothed, *prior = smoother.smooth_rows(rows._replace(models=(model,)))
        history.append(smoothed.log_likelihood)
        if len(history) > 1 and abs(history[-1] - history[-2]) < tolerance:
            break
        # Each noise is that which is left under the new matrices.
        if "observation" in learn:
            model = with_observation(model, smoothed, rows)
        if measurement_noise != "fixed":
            noise = _measurement_noise(smoother, model, smoothed, rows)
            model = model.with_noise(_in_form(noise, measurement_noise))
        if not learn.isdisjoint(("transition", "control")):
            smoother.process = process = with_dynamics(process, smoothed, prior, rows, learn)
        if process_noise != "fixed":
            noise = _process_noise(smoother, smoothed, prior, rows)
            process = process.with_noise(_in_form(noise, process_noise))
        first = prior if predict_first else [smoothed.means[0], smoothed.covariances[0]]
        if "mean" in learn:
            mean = first[0].copy()
        if "covariance" in learn:
            offset = process.space.minus(first[0], mean)
            covariance = _in_form(first[1] + np.outer(offset, offset), "full")
    return LearntNoise(process, model, np.array(history), mean, covariance)


def maximize_likelihood(
    build: Callable[[Array], tuple[Filter, Sensors]],
    guess: ArrayLike,
    measurements: ArrayLike,
    *,
    positive: bool = True,
    **run_options: Unpack[RunOptions],
) -> LearntParameters:
    """Find the parameters under which the measurements are most likely.

    `build` turns parameters into a fresh filter and a measurement model, best through `with_noise`
    and `with_parameters`, which compile nothing. `positive` searches over logarithms, as suits
    variances. The measurements and the other options are those of `Filter.run`.
    """
    from scipy.optimize import minimize  # slow to import

    first = as_vector(guess, "the guess")
    if positive and not (first > 0).all():
        raise ValueError("with positive=True, the guess must be positive")

    def parameters_at(place: Array) -> Array:
        return first * np.exp(place) if positive else first + place * np.maximum(np.abs(first), 1)

    def cost(place: Array) -> float:
        try:
            estimator, model = build(parameters_at(place))
            return -estimator.run(model, measurements, **run_options).log_likelihood
        except FilterError:
            if not place.any():
                raise
            return np.inf

    # The simplex needs no gradient, which a particle filter's likelihood does not have.
    simplex = np.vstack([np.zeros(len(first)), 0.5 * np.eye(len(first))])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-9, "adaptive": True}
    found = minimize(cost, simplex[0], method="Nelder-Mead", options=options)
    return LearntParameters(parameters_at(found.x), -float(found.fun), bool(found.success))


def _in_form(noise: Array, form: str) -> Array:
    """Give the estimate its form; rounding and linearisation may leave it slightly indefinite."""
    values, vectors = np.linalg.eigh(np.diag(noise.diagonal()) if form == "diagonal" else noise)
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)


def _process_noise(
    smoother: GaussianFilter,
    smoothed: Trajectory,
    prior: list[Array],
    rows: Rows,
) -> Array:
    steps, inputs, predict_first = rows.steps, rows.inputs, rows.predict_first
    process = smoother.process
    total = np.zeros(process.noise.shape)
    noiseless = process.native(process.domain).replace(noise=total.copy())
    assert smoothed.lag_one_covariances is not None
    _sum_process_residuals(
        *(total, smoother.method, noiseless, prior[0], prior[1], smoothed.means),
        *(smoothed.covariances, smoothed.lag_one_covariances, inputs, smoothed.times, steps),
        predict_first,
    )
    return total / (len(steps) - (not predict_first))


def _measurement_noise(
    smoother: GaussianFilter,
    model: MeasurementModel,
    smoothed: Trajectory,
    sequence: Rows,
) -> Array:
    values, inputs = sequence.values, sequence.inputs
    size, old = len(model.noise), model.noise
    # A gate that rejects everything makes the update a pure prediction of the measurement.
    probe = model.native(smoother.process.domain).replace(
        noise=np.zeros((size, size)), gates=np.full(size + 1, -1.0)
    )
    records = np.empty(smoothed.records.shape)
    _predict_measurements(
        *(records, smoother.method, probe, smoothed.means, smoothed.covariances),
        *(values, inputs, smoothed.times),
    )
    residuals = records[:, INNOVATION : INNOVATION + size]
    spreads = records[:, INNOVATION + size :].reshape(-1, size, size)
    present, total, count = ~np.isnan(residuals), np.zeros((size, size)), 0
    for seen in present[:1] if present.all() else np.unique(present, axis=0):
        rows = (present == seen).all(axis=1)
        if not seen.any():
            continue
        count += rows.sum()
        block = np.ix_(seen, seen)
        observed = residuals[rows][:, seen]
        squares = observed.T @ observed + spreads[rows].sum(axis=0)[block]
        # Missing noise is its regression on the present noise, plus what that leaves.
        share = old[:, seen] @ np.linalg.pinv(old[block])
        total += share @ squares @ share.T + rows.sum() * (old - share @ old[seen])
    return total / count


@inner
def _load(method: Method, spread: Matrix, covariance: Matrix) -> None:
    if method.is_factored:
        cholesky(spread, covariance)
    else:
        assign_matrix(spread, covariance)


@kernel
def _predict_measurements(
    records: Matrix,
    method: Method,
    model: NativeModel,
    means: Matrix,
    covariances: Array,
    values: Matrix,
    inputs: Matrix,
    times: Vector,
) -> None:
    spread = scratch(covariances[0].shape)
    for k in range(len(means)):
        _load(method, spread, covariances[k])
        z, u = values[k], inputs[k]
        call(method.update, method, model, means[k], spread, z, u, times[k], records[k])


@kernel
def _sum_process_residuals(
    total: Matrix,
    method: Method,
    model: NativeModel,
    prior_mean: Vector,
    prior_covariance: Matrix,
    means: Matrix,
    covariances: Array,
    lag_one: Array,
    inputs: Matrix,
    times: Vector,
    steps: Vector,
    predict_first: bool,
) -> None:
    """Sum E[(x' − f(x))(x' − f(x))ᵀ] under the smoothed pairs of states.

    With f's regression on x, Aᵀ = P⁻¹ Cov(x, f), the pair's share Cov(x', f) is Cov(x', x) Aᵀ.
    """
    shape = total.shape
    mean, residual = scratch(len(prior_mean)), scratch(len(total))
    spread, cross, factor = scratch(shape), scratch(shape), scratch(shape)
    regression, paired = scratch(shape), scratch(shape)
    for k in range(0 if predict_first else 1, len(means)):
        covariance = covariances[k - 1] if k > 0 else prior_covariance
        assign(mean, means[k - 1] if k > 0 else prior_mean)
        _load(method, spread, covariance)
        t, dt = times[k] - steps[k], steps[k]
        call(method.predict, method, model, mean, spread, inputs[k], t, dt, cross)
        minus(residual, model.state_layout, means[k], mean)
        add_gram(total, 1.0, as_row(residual), as_row(residual))
        add_scaled(flat(total), 1.0, flat(covariances[k]))
        if method.is_factored:
            add_gram(total, 1.0, spread, spread)
        else:
            add_scaled(flat(total), 1.0, flat(spread))
        cholesky(factor, covariance)
        transpose(regression, cross)
        solve(regression, factor)
        transpose(paired, lag_one[k])
        add_gram(total, -1.0, paired, regression)
        add_gram(total, -1.0, regression, paired)
