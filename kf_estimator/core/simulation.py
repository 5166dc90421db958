"""Drawing a true trajectory and its measurements from the models themselves."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_covariance
from kf_estimator.core.errors import ModelError
from kf_estimator.core.filters.sequences import Sensors, as_inputs, as_models, as_steps
from kf_estimator.core.linalg import square_root
from kf_estimator.core.models.base import BaseModel, Domain
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.spaces import HIGH, LOW, STORED, Space


class Simulation(NamedTuple):
    """N simulated steps, in the form that `run` takes.

    Attributes:
        times: (N,), in seconds.
        states: (N, n), after each step.
        measurements: (N, m) or, for a list of sensors, a list of such tables.
    """

    times: Array
    states: Array
    measurements: Array | list[Array]


def simulate(
    process: ProcessModel,
    model: Sensors,
    steps: int,
    mean: ArrayLike,
    covariance: ArrayLike = 0.0,
    *,
    dt: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    time: float = 0.0,
    seed: int | np.random.Generator = 0,
) -> Simulation:
    """Draw a start from the prior, then step the process and measure, with their own noise.

    `model`, `dt` and `inputs` are as for `Filter.run`, and the prior is at `time`, in seconds.
    The noise of a nonlinear continuous step is that of its linearisation.
    """
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"steps is how many to simulate, not {steps!r}")
    models, space, generator = as_models(model), process.space, np.random.default_rng(seed)
    dts, rows = as_steps(process, dt, steps), as_inputs(inputs, steps)
    times = np.cumsum(np.concatenate([[float(time)], dts]))
    spread = as_covariance(covariance, "the covariance", space.dimension)
    state = _inside(space, space.plus(space.point(mean, "the mean"), _normal(spread, generator)))
    states = np.empty((steps, space.size))
    tables = [np.empty((steps, each.space.size)) for each in models]
    for k in range(steps):
        moved = _draw(process, process.domain, state, rows[k], times[k], dts[k], generator)
        state = states[k] = _inside(space, moved)
        for each, table in zip(models, tables, strict=True):
            table[k] = _draw(each, process.domain, state, rows[k], times[k + 1], 0.0, generator)
    return Simulation(times[1:], states, tables if isinstance(model, Sequence) else tables[0])


def _normal(covariance: Array, generator: np.random.Generator) -> Array:
    return generator.standard_normal(len(covariance)) @ square_root(covariance)


def _inside(space: Space, point: Array) -> Array:
    places = space.bounds[:, STORED].astype(int)
    point[places] = point[places].clip(space.bounds[:, LOW], space.bounds[:, HIGH])
    return point


def _draw(
    model: BaseModel,
    domain: Domain,
    x: Array,
    u: Array,
    t: float,
    dt: float,
    generator: np.random.Generator,
) -> Array:
    """Noise that is added is a step on the result's space; other noise follows the state."""
    drawn = None if model.density is None else model.density.sample(1, generator)[0]
    tail = model.outlier_rule[2] if isinstance(model, MeasurementModel) else None
    scale = np.sqrt(tail / generator.chisquare(tail)) if tail and tail < np.inf else 1.0
    if drawn is None and not model.is_additive:
        drawn = scale * _normal(model.noise, generator)
    point = x if drawn is None or model.is_additive else np.concatenate([x, drawn])
    value = model.evaluate(domain, point[None], u, t, dt)[0]
    step = scale * _normal(model.gaussian_noise(domain, x, u, t, dt), generator)
    if drawn is not None and model.is_additive:
        step[: len(drawn)] += drawn
    if not (np.isfinite(value).all() and np.isfinite(step).all()):
        model.check_at(domain, x, u, t, dt)
        raise ModelError(f"at t = {t:g}, from x = {x}, the model overflowed or is too stiff")
    return model.space.plus(value, step)
