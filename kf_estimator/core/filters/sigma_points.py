"""Families of sigma points, and passing them through a model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from kf_estimator.core.filters.gaussian import Method
from kf_estimator.core.linalg import add_product, assign, cholesky
from kf_estimator.core.models.evaluation import NativeModel, evaluate
from kf_estimator.core.native import Matrix, Vector, inner, scratch
from kf_estimator.core.spaces import minus_each, plus, plus_each


@dataclass(frozen=True)
class ScaledPoints:
    """2n + 1 points at ±α√(n + κ) sigmas; β = 2 is best for a Gaussian (van der Merwe)."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def settings(self, dimension: int) -> dict[str, Any]:
        if not (self.alpha > 0 and dimension + self.kappa > 0):
            raise ValueError(f"{self} needs alpha > 0 and kappa > {-dimension}")
        return {"alpha": self.alpha, "beta": self.beta, "kappa": self.kappa, "simplex_weight": -1}


@dataclass(frozen=True)
class JulierPoints:
    """2n + 1 points with weights κ/(n + κ) and 1/(2(n + κ)). By default n + κ = 3."""

    kappa: float | None = None

    def settings(self, dimension: int) -> dict[str, Any]:
        settings = ScaledPoints(1.0, 0.0, self.kappa or 0.0).settings(dimension)
        return {**settings, "kappa": math.nan} if self.kappa is None else settings


@dataclass(frozen=True)
class CubaturePoints:
    """2n points of equal weight at ±√n sigmas."""

    def settings(self, dimension: int) -> dict[str, Any]:
        return ScaledPoints(1.0, 0.0, 0.0).settings(dimension)


@dataclass(frozen=True)
class SimplexPoints:
    """The n + 1 corners of a spherical simplex, and the centre."""

    centre_weight: float = 0.0

    def settings(self, dimension: int) -> dict[str, Any]:
        if not 0 <= self.centre_weight < 1:
            raise ValueError(f"{self} needs 0 <= centre_weight < 1")
        return {"alpha": 1.0, "simplex_weight": self.centre_weight}


SigmaPoints = ScaledPoints | JulierPoints | CubaturePoints | SimplexPoints


@inner
def point_count(method: Method, model: NativeModel, states: int) -> int:
    """Count the points, the centre included. Noise that is an argument is sampled too."""
    dimension = states + model.noise_arguments
    return dimension + 2 if method.simplex_weight >= 0.0 else 2 * dimension + 1


@inner
def _standard_points(method: Method, points: Matrix) -> tuple[float, float]:
    """Place points for N(0, I). Return the weight of each, and the centre's in a covariance."""
    size = points.shape[1]
    if method.simplex_weight >= 0.0:
        weight = (1.0 - method.simplex_weight) / (size + 1)
        for j in range(1, size + 1):
            unit = 1.0 / math.sqrt(j * (j + 1) * weight)
            for i in range(1, j + 1):
                points[i, j - 1] = -unit
            points[j + 1, j - 1] = j * unit
        return weight, method.simplex_weight
    square = method.alpha**2 * (3.0 if math.isnan(method.kappa) else size + method.kappa)
    radius = math.sqrt(square)
    for j in range(size):
        points[1 + j, j], points[1 + size + j, j] = radius, -radius
    return 0.5 / square, 2.0 - size / square - method.alpha**2 + method.beta


@inner
def propagate(
    method: Method,
    model: NativeModel,
    mean: Vector,
    factor: Matrix,
    u: Vector,
    t: float,
    dt: float,
    centred: bool,
    value: Vector,
    before: Matrix,
    after: Matrix,
) -> tuple[float, float]:
    """Give the mean `value` and each point's deviation before and after. Row 0 is the centre.

    If `centred`, the centre's image stands for the mean. Returns the covariance weights.
    """
    count, states, arguments = len(before), len(factor), model.noise_arguments
    size = states + arguments
    standard = scratch((count, size))
    weight, centre_weight = _standard_points(method, standard)
    joint, noise_factor = scratch((size, size)), scratch((arguments, arguments))
    if arguments > 0:
        cholesky(noise_factor, model.noise)
    for i in range(states):
        assign(joint[i], factor[i])
    for i in range(arguments):
        assign(joint[states + i, states:], noise_factor[i])
    offsets = scratch(standard.shape)
    add_product(offsets, 1.0, standard, joint)

    centre, points = scratch(len(mean) + arguments), scratch((count, len(mean) + arguments))
    assign(centre, mean)
    plus_each(points, model.state_layout, centre, offsets)
    for k in range(count):
        assign(before[k], offsets[k, :states])
    images, shift = scratch((count, len(value))), scratch(after.shape[1])
    evaluate(model, points, u, t, dt, images)
    columns = scratch((len(shift), count))
    minus_each(columns, model.output_layout, images, images[0])
    for i in range(len(shift)):
        total = 0.0
        for k in range(0 if centred else count):
            total += columns[i, k]
        shift[i] = weight * total
        for k in range(count):
            after[k, i] = columns[i, k] - weight * total
    plus(value, model.output_layout, images[0], shift)
    return weight, centre_weight
