"""The four classical ways to draw particles by their weights."""

from __future__ import annotations

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.native import Vector, kernel

SCHEMES = ("systematic", "stratified", "residual", "multinomial")


def resample(
    weights: Array, generator: np.random.Generator, scheme: str = "systematic", count: int = 0
) -> Indices:
    """Return `count` indices (by default one for each weight), each as likely as its weight."""
    count = count or len(weights)
    if scheme == "residual":
        copies = np.floor(count * weights).astype(np.int64)
        certain = np.repeat(np.arange(len(weights)), copies)
        rest, missing = count * weights - copies, count - len(certain)
        if not missing:
            return certain
        drawn = resample(rest / rest.sum(), generator, "multinomial", missing)
        return np.concatenate([certain, drawn])
    if scheme == "multinomial":
        positions = np.sort(generator.random(count)) * count
    elif scheme in SCHEMES:
        positions = np.arange(count) + generator.random(1 if scheme == "systematic" else count)
    else:
        raise ValueError(f"resampling is one of {', '.join(SCHEMES)}, not {scheme!r}")
    chosen = np.empty(count, np.int64)
    _select(chosen, weights, positions)
    return chosen


@kernel
def _select(chosen: Indices, weights: Vector, positions: Vector) -> None:
    """Walk the cumulative weights past sorted positions in [0, count)."""
    count, last = len(chosen), len(weights) - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    index, reached = 0, weights[0] * count
    for k in range(count):
        while reached <= positions[k] and index < last:
            index += 1
            reached += weights[index] * count
        chosen[k] = index


def effective_size(weights: Array) -> float:
    return 1.0 / float(np.einsum("i,i", weights, weights))  # not BLAS, which would start threads


def normalize(log_weights: Array) -> tuple[Array, float]:
    """Make log weights sum to one in place. Return the weights, and the log of their old sum."""
    peak = log_weights.max()
    if not peak > -np.inf:
        return np.zeros(len(log_weights)), -np.inf
    log_weights -= peak
    weights = np.exp(log_weights)
    total = weights.sum()
    weights *= 1 / total
    log_weights -= np.log(total)
    return weights, float(peak + np.log(total))
