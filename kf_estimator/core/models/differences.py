"""Derivatives by central differences, with steps that suit each state's size and uncertainty."""

from __future__ import annotations

import math

from kf_estimator.core.arrays import Indices
from kf_estimator.core.linalg import assign
from kf_estimator.core.models.evaluation import NativeModel, count_rotations, one_step
from kf_estimator.core.native import Matrix, Vector, inner, routine, scratch
from kf_estimator.core.spaces import clip, minus, plus, stored_place

_ROUNDING = 1e-15
_STRAIGHT = 3e-3  # a second difference this small beside the first leaves an error of 1e-5
_REFINEMENTS = 4  # each by a hundred


@inner
def _first_step(magnitude: float, largest: float, variance: float) -> float:
    """Choose a step that is small beside the uncertainty, yet well above rounding.

    The largest number in or out sets the rounding, as a position in UTM does for a velocity.
    """
    sigma = math.sqrt(variance) if variance > 0.0 else math.inf
    usual, above_others = min(1e-5, 1e-3 * sigma), min(1e-10 * largest, 1e-2, 0.1 * sigma)
    return max(usual, above_others, min(1e-10 * magnitude, sigma), 1e-14 * magnitude)


@inner
def _straddle(model: NativeModel, pair: Matrix, point: Vector, column: int, step: float) -> float:
    """Put a point on each side, and return their distance after rounding and bounds."""
    layout = model.state_layout
    offset = scratch(len(point) - count_rotations(layout))
    for side in range(2):
        offset[column] = -step if side else step
        plus(pair[side], layout, point, offset)
        clip(pair[side], model.bounds)
    minus(offset, layout, pair[0], pair[1])
    return float(offset[column]) or step


@inner
def _slopes(
    layout: Indices, pair: Matrix, centre: Vector, width: float, slopes: Vector, bent: Vector
) -> int:
    """Give each output's slope, mark those that bend within the step, and count them."""
    minus(slopes, layout, pair[0], centre)
    minus(bent, layout, pair[1], centre)
    count = 0
    for i in range(len(slopes)):
        change, bend = slopes[i] - bent[i], abs(slopes[i] + bent[i])
        size = abs(centre[stored_place(layout, i)])
        is_straight = bend <= _STRAIGHT * abs(change) + 100 * _ROUNDING * size
        # About its centre an odd function shows no bend, so a large change is doubted too.
        slopes[i], bent[i] = change / width, not is_straight or abs(change) > 1e-2 * (1 + size)
        count += bent[i] != 0.0
    return count


@inner
def _refine(
    model: NativeModel,
    point: Vector,
    u: Vector,
    t: float,
    dt: float,
    column: int,
    step: float,
    slopes: Vector,
    bent: Vector,
) -> None:
    """Try smaller steps for the outputs that bent. One that always bends has no slope to find."""
    layout, outputs = model.output_layout, len(slopes)
    points, images = scratch((3, len(point))), scratch((3, outputs + count_rotations(layout)))
    finer, still_bent = scratch(outputs), scratch(outputs)
    assign(points[2], point)
    for _ in range(_REFINEMENTS):
        step *= 1e-2
        if step < 100 * _ROUNDING * abs(point[stored_place(model.state_layout, column)]):
            return
        width, left = _straddle(model, points, point, column, step), 0
        one_step(model, points, u, t, dt, images)
        _slopes(layout, images, images[2], width, finer, still_bent)
        for i in range(outputs):
            if bent[i] and not still_bent[i]:
                rounding = 4 * _ROUNDING * abs(images[2, stored_place(layout, i)]) / width
                slopes[i] = slopes[i] if abs(finer[i] - slopes[i]) <= rounding else finer[i]
                bent[i] = 0.0
            left += bent[i] != 0.0
        if not left:
            return


@routine
def differentiate(
    model: NativeModel,
    point: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    jacobian: Matrix,
    noise_jacobian: Matrix,
) -> int:
    """Differentiate in the noise arguments and, lacking a Jacobian, in the state."""
    reads, layout, (outputs, dimension) = model.reads, model.state_layout, jacobian.shape
    states = len(reads) if model.jacobian == 0 else 0
    count, largest = states + model.noise_arguments, 0.0
    for numbers in (point, value):
        for number in numbers:
            largest = max(largest, abs(number))
    points, steps, widths = scratch((2 * count + 1, len(point))), scratch(count), scratch(count)
    assign(points[-1], point)
    for k in range(count):
        column = reads[k] if k < states else dimension + k - states
        variance = covariance[column, column] if k < states else model.noise[k - states, k - states]
        steps[k] = _first_step(abs(point[stored_place(layout, column)]), largest, variance)
        widths[k] = _straddle(model, points[2 * k :], point, column, steps[k])
    images, slopes, bent = scratch((len(points), len(value))), scratch(outputs), scratch(outputs)
    one_step(model, points, u, t, dt, images)
    for k in range(count):
        column = reads[k] if k < states else dimension + k - states
        if _slopes(model.output_layout, images[2 * k :], images[-1], widths[k], slopes, bent):
            _refine(model, point, u, t, dt, column, steps[k], slopes, bent)
        target, place = (jacobian, column) if k < states else (noise_jacobian, k - states)
        for i in range(outputs):
            target[i, place] = slopes[i]
    return 0
