"""The second-order terms of a Taylor expansion under a Gaussian.

The mean gains ½ tr(Hᵢ P) and the covariance ½ tr(Hᵢ P Hⱼ P). With P = UᵀU and Dᵢ = U Hᵢ Uᵀ these
are ½ tr Dᵢ and ½ Σ Dᵢ∘Dⱼ, and Dᵢ is a second derivative along the rows of U.
"""

from __future__ import annotations

import math

from kf_estimator.core.linalg import add_congruence, add_scaled, assign, cholesky, dot, fill
from kf_estimator.core.models.evaluation import NativeModel, evaluate
from kf_estimator.core.native import Matrix, Vector, call, flat, inner, routine, scratch
from kf_estimator.core.spaces import minus, plus, stored_place

MAX_SECOND_ORDER_STATES = 48  # the Hessians are on the stack

_STEP = 1e-2  # in sigmas
_LONGEST_STEP = 0.1  # where there are angles, which a longer one might wrap


@inner
def _from_hessians(
    model: NativeModel, mean: Vector, factor: Matrix, u: Vector, t: float, dt: float, terms: Matrix
) -> None:
    size = len(factor)
    own = size - (len(mean) - model.visible)
    point = scratch((1, len(mean) + model.noise_arguments))
    assign(point[0], mean)
    stacked = scratch((len(terms) * own, size))
    call(model.hessian, model, point, u, t, dt, stacked)
    hessian, rotated, half = scratch(factor.shape), scratch(factor.shape), scratch(factor.shape)
    for i in range(len(terms)):
        assign(flat(hessian), flat(stacked[i * own : (i + 1) * own]))
        fill(flat(rotated), 0.0)
        add_congruence(rotated, factor, hessian, half)
        assign(terms[i], flat(rotated))


@inner
def _from_differences(
    model: NativeModel,
    mean: Vector,
    factor: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    terms: Matrix,
) -> None:
    size = len(factor)
    corners = scratch((4, len(mean) + model.noise_arguments))
    images, step, change = scratch((4, len(value))), scratch(size), scratch(len(terms))
    has_angles = len(model.state_layout) + len(model.output_layout) > 0
    shares, largest, total = scratch(size), scratch(len(terms)), scratch(len(terms))
    for a in range(size):
        length = math.sqrt(dot(factor[a], factor[a])) if has_angles else 0.0
        shares[a] = _LONGEST_STEP / length if _STEP * length > _LONGEST_STEP else _STEP
    for a in range(size):
        for b in range(a + 1):
            for corner in range(4):
                fill(step, 0.0)
                add_scaled(step, shares[a] if corner < 2 else -shares[a], factor[a])
                add_scaled(step, shares[b] if corner % 2 == 0 else -shares[b], factor[b])
                plus(corners[corner], model.state_layout, mean, step)
            evaluate(model, corners, u, t, dt, images)
            fill(total, 0.0)
            fill(largest, 0.0)
            for corner in range(4):
                minus(change, model.output_layout, images[corner], value)
                add_scaled(total, 1.0 if corner in (0, 3) else -1.0, change)
                for i in range(len(terms)):
                    size_of_value = abs(value[stored_place(model.output_layout, i)])
                    largest[i] = max(largest[i], abs(change[i]) + size_of_value + has_angles)
            for i in range(len(terms)):
                if not abs(total[i]) <= 4e-15 * largest[i]:  # else it is rounding, soon magnified
                    terms[i, a * size + b] = total[i] / (4 * shares[a] * shares[b])
            for i in range(len(terms)):
                terms[i, b * size + a] = terms[i, a * size + b]


@routine
def add_curvature(
    model: NativeModel,
    mean: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    noise: Matrix,
) -> int:
    size, outputs = len(covariance), len(noise)
    factor, terms, shift = scratch((size, size)), scratch((outputs, size * size)), scratch(outputs)
    cholesky(factor, covariance)
    if model.hessian != 0:
        _from_hessians(model, mean, factor, u, t, dt, terms)
    else:
        _from_differences(model, mean, factor, u, t, dt, value, terms)
    for i in range(outputs):
        for a in range(size):
            shift[i] += 0.5 * terms[i, a * size + a]
        for j in range(outputs):
            noise[i, j] += 0.5 * dot(terms[i], terms[j])
    plus(value, model.output_layout, value, shift)
    return 0
