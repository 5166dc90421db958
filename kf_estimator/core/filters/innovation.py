"""Judging a measurement by its innovation: NIS, likelihood, gate and heavy-tailed weight."""

from __future__ import annotations

import math

from kf_estimator.core.linalg import assign, cholesky, dot, whiten
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, flat, inner, scratch
from kf_estimator.core.results import DEGREES_OF_FREEDOM, INNOVATION, LOG_LIKELIHOOD, NIS, WEIGHT

_LOG_TWO_PI = math.log(math.tau)


@inner
def factor_present(factor: Matrix, covariance: Matrix, innovation: Vector) -> bool:
    """Factor a covariance, leaving out the components whose innovation is NaN."""
    size = len(innovation)
    present = scratch((size, size))
    for i in range(size):
        if not math.isnan(innovation[i]):
            for j in range(size):
                present[i, j] = 0.0 if math.isnan(innovation[j]) else covariance[i, j]
    return cholesky(factor, present)


@inner
def log_normalizer(factor: Matrix, size: int, tail: float) -> tuple[float, int]:
    """Return the log of a density's constant, and its degrees of freedom."""
    rank, product, log_determinant = 0, 1.0, 0.0
    for i in range(size):
        if factor[i, i] > 0.0:
            rank += 1
            product *= factor[i, i]
            if not 1e-100 < product < 1e100:
                product, log_determinant = 1.0, log_determinant + math.log(product)
    constant = -log_determinant - math.log(product) - 0.5 * rank * _LOG_TWO_PI
    if tail > 0.0:
        constant += math.lgamma((tail + rank) / 2) - math.lgamma(tail / 2)
        constant -= 0.5 * rank * math.log(tail / 2)
    return constant, rank


@inner
def log_kernel(nis: float, rank: int, tail: float) -> float:
    return -0.5 * (tail + rank) * math.log1p(nis / tail) if tail > 0.0 else -0.5 * nis


@inner
def judge(
    model: NativeModel, innovation: Vector, covariance: Matrix, factor: Matrix, record: Vector
) -> float:
    """Fill an update's record, and return the weight: the noise is to be divided by it."""
    size, tail = len(innovation), model.tail
    whitened = scratch(size)
    assign(whitened, innovation)
    whiten(whitened, factor)
    nis = dot(whitened, whitened)
    constant, rank = log_normalizer(factor, size, tail)
    weight = min(1.0, (tail + rank) / (tail + nis)) if tail > 0.0 else 1.0
    if nis >= model.gates[rank] and model.gates[rank] < math.inf:
        weight = 0.0
    record[NIS], record[DEGREES_OF_FREEDOM], record[WEIGHT] = nis, rank, weight
    record[LOG_LIKELIHOOD] = constant + log_kernel(nis, rank, tail)
    assign(record[INNOVATION:], innovation)
    assign(record[INNOVATION + size :], flat(covariance))
    return weight


@inner
def zero_missing(innovation: Vector) -> None:
    for i in range(len(innovation)):
        if math.isnan(innovation[i]):
            innovation[i] = 0.0
