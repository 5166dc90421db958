"""Families of sigma points, and passing them through a model."""

from __future__ import annotations

import math
from dataclasses import dataclass

from kf_estimator.core.arrays import Indices
from kf_estimator.core.filters.method import Method
from kf_estimator.core.linalg import add_product, add_scaled, assign, cholesky, dot, fill
from kf_estimator.core.models.evaluation import NativeModel, count_rotations, evaluate
from kf_estimator.core.native import Matrix, Vector, call, flat, inner, routine, scratch
from kf_estimator.core.spaces import (
    COORDINATE,
    HIGH,
    LOW,
    STORED,
    minus,
    plus,
    plus_each,
)

# A point that would turn an angle nearly half way round is taken at a quarter turn, and what the
# model makes of it is extended in a straight line. That is exact for a linear model.
_NEARLY_WRAPPED, _QUARTER_TURN = 3.0, math.pi / 2
_PROBE = 1e-4  # the longest move that shows a model's slope


@dataclass(frozen=True)
class ScaledPoints:
    """2n + 1 points at ±α√(n + κ) sigmas; β = 2 is best for a Gaussian (van der Merwe)."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def settings(self, dimension: int) -> dict[str, object]:
        if not (self.alpha > 0 and dimension + self.kappa > 0):
            raise ValueError(f"{self} needs alpha > 0 and kappa > {-dimension}")
        return {"alpha": self.alpha, "beta": self.beta, "kappa": self.kappa, "simplex_weight": -1}


@dataclass(frozen=True)
class JulierPoints:
    """2n + 1 points with weights κ/(n + κ) and 1/(2(n + κ)). By default n + κ = 3."""

    kappa: float | None = None

    def settings(self, dimension: int) -> dict[str, object]:
        settings = ScaledPoints(1.0, 0.0, self.kappa or 0.0).settings(dimension)
        return {**settings, "kappa": math.nan} if self.kappa is None else settings


@dataclass(frozen=True)
class CubaturePoints:
    """2n points of equal weight at ±√n sigmas."""

    def settings(self, dimension: int) -> dict[str, object]:
        return ScaledPoints(1.0, 0.0, 0.0).settings(dimension)


@dataclass(frozen=True)
class SimplexPoints:
    """The n + 1 corners of a spherical simplex, and the centre."""

    centre_weight: float = 0.0

    def settings(self, dimension: int) -> dict[str, object]:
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
def _place_points(method: Method, offsets: Matrix, factor: Matrix) -> tuple[float, float]:
    """Place points for N(0, UᵀU). Return the weight of each, and the centre's in a covariance."""
    size = len(factor)
    if method.simplex_weight >= 0.0:
        weight, standard = (1.0 - method.simplex_weight) / (size + 1), scratch(offsets.shape)
        for j in range(1, size + 1):
            unit = 1.0 / math.sqrt(j * (j + 1) * weight)
            for i in range(1, j + 1):
                standard[i, j - 1] = -unit
            standard[j + 1, j - 1] = j * unit
        add_product(offsets, 1.0, standard, factor)
        return weight, method.simplex_weight
    square = method.alpha**2 * (3.0 if math.isnan(method.kappa) else size + method.kappa)
    radius, entries, ahead, behind = (
        math.sqrt(square),
        flat(factor),
        flat(offsets[1:]),
        flat(offsets[1 + size :]),
    )
    for i in range(len(entries)):
        ahead[i], behind[i] = radius * entries[i], -radius * entries[i]
    return 0.5 / square, 2.0 - size / square - method.alpha**2 + method.beta


@inner
def _largest_turn(layout: Indices, step: Vector) -> float:
    largest, skipped = 0.0, 0
    for entry in layout:
        if entry >= 0:
            largest = max(largest, abs(step[entry - skipped]))
        else:
            turn, skipped = step[~entry - skipped :][:3], skipped + 1
            largest = max(largest, math.sqrt(dot(turn, turn)))
    return largest


@inner
def _room(bounds: Matrix, centre: Vector, offset: Vector, sign: float) -> float:
    """Return the share of an offset, or of its opposite, that stays within the bounds."""
    share = math.inf
    for k in range(len(bounds)):
        move = sign * offset[int(bounds[k, COORDINATE])]
        if move != 0.0:
            limit = bounds[k, HIGH if move > 0.0 else LOW]
            share = min(share, (limit - centre[int(bounds[k, STORED])]) / move)
    return share


@inner
def _turn_over(
    model: NativeModel,
    centre: Vector,
    offset: Vector,
    share: float,
    u: Vector,
    t: float,
    dt: float,
    images: Matrix,
    change: Vector,
) -> float:
    """Return the outputs' largest turn over a share of an offset, extended to the whole."""
    points, step = scratch((2, len(centre))), scratch(len(offset))
    for i in range(len(step)):
        step[i] = share * offset[i]
    assign(points[0], centre)
    plus(points[1], model.state_layout, centre, step)
    evaluate(model, points, u, t, dt, images)
    minus(change, model.output_layout, images[1], images[0])
    return _largest_turn(model.output_layout, change) / abs(share)


@routine
def rein_in(
    model: NativeModel,
    centre: Vector,
    offsets: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    shares: Vector,
) -> int:
    """Shorten the share of each offset that would pass a bound, or wrap an output."""
    images = scratch((2, len(value)))
    change = scratch(len(value) - count_rotations(model.output_layout))
    for k in range(1, len(offsets)):
        offset = offsets[k]
        ahead = _room(model.bounds, centre, offset, 1.0)
        if ahead < shares[k]:
            behind = min(_room(model.bounds, centre, offset, -1.0), shares[k])
            if max(ahead, behind) > 1e-9 * shares[k]:  # else it is in a corner, and gets clipped
                shares[k] = ahead if ahead > 0.1 * behind else -behind
        length = abs(shares[k]) * math.sqrt(dot(offset, offset))
        if len(model.output_layout) and length > 0.0:
            probe = shares[k] * _PROBE / max(1.0, length)
            turn = _turn_over(model, centre, offset, probe, u, t, dt, images, change)
            if turn * abs(shares[k]) > _NEARLY_WRAPPED:
                share = math.copysign(_QUARTER_TURN / turn, shares[k])
                # An angle that levels off, as a bearing does, will not wrap.
                if _turn_over(model, centre, offset, share, u, t, dt, images, change) > 0.8 * turn:
                    shares[k] = share
    return 0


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

    Both must be zeros. If `centred`, the centre's image stands for the mean.
    Returns the covariance weights.
    """
    count, states, arguments = len(before), len(factor), model.noise_arguments
    joint, offsets = factor, before
    if arguments > 0:
        size, noise_factor = states + arguments, scratch((arguments, arguments))
        joint, offsets = scratch((size, size)), scratch((count, size))
        cholesky(noise_factor, model.noise)
        for i in range(states):
            assign(joint[i], factor[i])
        for i in range(arguments):
            assign(joint[states + i, states:], noise_factor[i])
    weight, centre_weight = _place_points(method, offsets, joint)
    for k in range(count if arguments > 0 else 0):
        assign(before[k], offsets[k, :states])

    centre, points = scratch(len(mean) + arguments), scratch((count, len(mean) + arguments))
    assign(centre, mean)
    plus_each(points, model.state_layout, centre, offsets)
    shares, step = scratch(count), scratch(offsets.shape[1])
    fill(shares, 1.0)
    for k in range(count if len(model.state_layout) else 0):
        turn = _largest_turn(model.state_layout, offsets[k])
        if turn > _NEARLY_WRAPPED:
            shares[k] = _QUARTER_TURN / turn
    if method.rein_in and len(model.bounds) + len(model.output_layout) > 0:
        call(method.rein_in, model, centre, offsets, u, t, dt, value, shares)
    for k in range(count):
        if shares[k] != 1.0:
            for i in range(len(step)):
                step[i] = shares[k] * offsets[k, i]
            plus(points[k], model.state_layout, centre, step)
    images, shift = scratch((count, len(value))), scratch(after.shape[1])
    evaluate(model, points, u, t, dt, images)
    for k in range(1, count):
        deviation, scale = after[k], 1.0 / shares[k]
        if len(model.output_layout):
            minus(deviation, model.output_layout, images[k], images[0])
        else:
            for i in range(len(shift)):
                deviation[i] = images[k, i] - images[0, i]
        for i in range(len(shift) if scale != 1.0 else 0):
            deviation[i] *= scale
        add_scaled(shift, 0.0 if centred else weight, deviation)
    for k in range(0 if centred else count):
        add_scaled(after[k], -1.0, shift)
    plus(value, model.output_layout, images[0], shift)
    return weight, centre_weight
