"""The exact step of ẋ = A x + B u + w, for any step and however stiff A is."""

from __future__ import annotations

import math

from kf_estimator.core.linalg import (
    add_congruence,
    add_product,
    add_scaled,
    assign_matrix,
    dot,
    fill,
    symmetrize,
)
from kf_estimator.core.models.evaluation import NativeModel, one_step
from kf_estimator.core.native import Matrix, Vector, as_row, call, flat, inner, routine, scratch
from kf_estimator.core.spaces import plus

_SHORT, _TERMS = 0.25, 16  # over a step with |A| h below the first, so many terms reach rounding


@inner
def exponentiate(
    slopes: Matrix, density: Matrix, dt: float, transition: Matrix, integral: Matrix, noise: Matrix
) -> None:
    """Give Φ = exp(A dt), ∫ Φ and ∫ Φ Q Φᵀ: by series over a short step, which is then doubled.

    Van Loan's one large exponential holds exp(−A dt) too, which overflows for a stiff A.
    """
    size, shape, norm = len(slopes), slopes.shape, 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += abs(slopes[i, j])
        norm = max(norm, total)
    doublings, step = 0, dt
    while _SHORT < norm * step < math.inf:
        doublings, step = doublings + 1, step / 2
    term, noise_term, product = scratch(shape), scratch(shape), scratch(shape)
    for i in range(size):
        term[i, i] = step
    add_scaled(flat(noise_term), step, flat(density))
    assign_matrix(integral, term)
    assign_matrix(noise, noise_term)
    for k in range(2, _TERMS):
        fill(flat(product), 0.0)
        add_product(product, step / k, slopes, term)
        assign_matrix(term, product)
        fill(flat(product), 0.0)
        add_product(product, step / k, slopes, noise_term)
        left = 0
        for i in range(size):
            for j in range(size):
                noise_term[i, j] = product[i, j] + product[j, i]
                left += noise_term[i, j] != 0.0 or term[i, j] != 0.0
        if not left:
            break
        add_scaled(flat(integral), 1.0, flat(term))
        add_scaled(flat(noise), 1.0, flat(noise_term))
    change = term  # Φ − I, which keeps the digits of a slow mode beside a fast one
    fill(flat(change), 0.0)
    add_product(change, 1.0, slopes, integral)
    for doubling in range(doublings + 1):
        assign_matrix(transition, change)
        for i in range(size):
            transition[i, i] += 1.0
        if doubling < doublings:
            assign_matrix(noise_term, noise)
            add_congruence(noise, transition, noise_term, product)
            for part in (integral, change):
                assign_matrix(product, part)
                add_product(part, 1.0, transition, product)
    symmetrize(noise)


@inner
def rates_at(
    model: NativeModel,
    state: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    slopes: Matrix,
    density: Matrix,
) -> None:
    """Give the derivative's Jacobian and the noise per second, with that of added states."""
    rates = NativeModel(model.inner)
    call(rates.linearize, rates, state, covariance, u, t, dt, scratch(len(slopes)), slopes, density)
    for i in range(len(density)):
        density[i, i] += model.diffusions[i]


@inner
def _advance(
    model: NativeModel,
    points: Matrix,
    u: Vector,
    t: float,
    dt: float,
    out: Matrix,
    transition: Matrix,
    noise: Matrix,
) -> None:
    """x' = x + (∫ Φ) ẋ."""
    rates, shape = NativeModel(model.inner), model.noise.shape
    slopes, density, integral = scratch(shape), scratch(shape), scratch(shape)
    rates_at(model, points[0], noise, u, t, dt, slopes, density)
    exponentiate(slopes, density, dt, transition, integral, noise)
    derivatives, move = scratch(points.shape), scratch(shape[0])
    one_step(rates, points, u, t, 0.0, derivatives)
    for row in range(len(points)):
        for i in range(len(move)):
            move[i] = dot(integral[i], derivatives[row])
        plus(out[row], model.state_layout, points[row], move)


@routine
def step_exactly(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    _advance(model, points, u, t, dt, out, scratch(model.noise.shape), scratch(model.noise.shape))
    return 0


@routine
def linearize_exactly(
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
    _advance(model, as_row(state), u, t, dt, as_row(value), jacobian, noise)
    return 0
