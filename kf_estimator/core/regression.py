"""EM's step for the matrices of a linear model: least squares on the smoothed states."""

from __future__ import annotations

from collections.abc import Set

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.core.filters.sequences import Rows
from kf_estimator.core.models.base import BaseModel
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.results import Trajectory


def require_learnable(process: ProcessModel, model: MeasurementModel, learn: Set[str]) -> None:
    owners: dict[str, BaseModel] = {"transition": process, "control": process, "observation": model}
    for name in sorted(learn & owners.keys()):
        owner, states = owners[name], process.space
        is_constant = owner.is_linear and not owner.has_own_function and len(owner.roles) == 2
        is_plain = states == process.domain[1] and not len(states.layout) + len(owner.space.layout)
        is_per_step = not (owner.noise_per_second or (owner is process and process.period))
        if not (is_constant and is_plain and is_per_step and getattr(owner, name).size):
            raise ValueError(
                f"EM learns the {name} only of a linear model that has one, with constant matrices"
                " and noise for each step, and without angles or added states:"
                " use maximize_likelihood"
            )


def _solved(products: Array, squares: Array, old: Array) -> Array:
    """Return M of M · squares = products. What the data do not determine keeps its old value."""
    scales = np.sqrt(np.where(squares.diagonal() > 0, squares.diagonal(), 1.0))
    inverse = np.linalg.pinv(squares / np.outer(scales, scales), hermitian=True)
    return np.asarray(old + (products - old @ squares) / scales @ inverse / scales)


def with_observation(model: MeasurementModel, smoothed: Trajectory, rows: Rows) -> MeasurementModel:
    old, noise = model.parameters.reshape(len(model.noise), -1), model.noise
    products, squares = np.zeros(old.shape), np.zeros((old.shape[1],) * 2)
    present = ~np.isnan(rows.values)
    for seen in present[:1] if present.all() else np.unique(present[present.any(axis=1)], axis=0):
        chosen = (present == seen).all(axis=1)
        means = smoothed.means[chosen]
        second = means.T @ means + smoothed.covariances[chosen].sum(axis=0)
        # A missing component is what the old model expects of it, given the present ones' noise.
        share = noise[:, seen] @ np.linalg.pinv(noise[np.ix_(seen, seen)])
        share[seen] = np.eye(seen.sum())
        measured = rows.values[chosen][:, seen].T @ means
        products += old @ second + share @ (measured - old[seen] @ second)
        squares += second
    return model.changed(parameters=_solved(products, squares, old).ravel())


def with_dynamics(
    process: ProcessModel, smoothed: Trajectory, prior: list[Array], rows: Rows, learn: Set[str]
) -> ProcessModel:
    """Regress each state on the one before and on the input, for [A B] or one of them."""
    size, first = process.space.size, int(not rows.predict_first)
    whole = process.parameters.reshape(size, -1).copy()
    earlier = np.vstack([prior[0], smoothed.means[:-1]])
    causes = np.hstack([earlier, rows.inputs[:, : whole.shape[1] - size]])[first:]
    squares, products = causes.T @ causes, smoothed.means[first:].T @ causes
    squares[:size, :size] += smoothed.covariances[:-1].sum(axis=0) + (0 if first else prior[1])
    assert smoothed.lag_one_covariances is not None
    products[:, :size] += smoothed.lag_one_covariances[first:].sum(axis=0)
    free = np.where(np.arange(len(squares)) < size, "transition" in learn, "control" in learn)
    products = products[:, free] - whole[:, ~free] @ squares[np.ix_(~free, free)]
    whole[:, free] = _solved(products, squares[np.ix_(free, free)], whole[:, free])
    return process.changed(parameters=whole.ravel())
