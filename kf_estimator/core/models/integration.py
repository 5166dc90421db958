"""Continuous dynamics as a step function, with the error under control.

Such a model's `inner` is a model of the derivative: its value is ẋ, and its noise is per second.
"""

from __future__ import annotations

import math

from kf_estimator.core.linalg import add_product, add_scaled, assign, assign_matrix, fill
from kf_estimator.core.models.evaluation import NativeModel, chain, count_rotations, one_step
from kf_estimator.core.models.exponential import exponentiate, rates_at
from kf_estimator.core.native import Matrix, Vector, as_row, call, flat, inner, routine, scratch
from kf_estimator.core.spaces import plus

MOST_STEPS = 20_000  # within one `max_step`; a model that needs more is too stiff

_TOLERANCE = 1e-7  # of a step's error, as a share of how far that state has moved
_FINEST_FOR_A_JUMP = 1 / 1024  # of the whole step
_MOST_TURN = 0.5  # of the fastest mode in one linearised step: radians, or time constants

# Dormand and Prince's pair of orders 5 and 4. The last stage is at the step's result.
_NODES = (0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_STAGES = (
    (0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    (1 / 5, 0.0, 0.0, 0.0, 0.0, 0.0),
    (3 / 40, 9 / 40, 0.0, 0.0, 0.0, 0.0),
    (44 / 45, -56 / 15, 32 / 9, 0.0, 0.0, 0.0),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0.0, 0.0),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0.0),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERRORS = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


@inner
def _untwist(model: NativeModel, slopes: Matrix, moves: Matrix) -> None:
    """Turn each angular velocity into the rate of the rotation vector that the step has reached."""
    skipped = 0
    for entry in model.state_layout:
        if entry < 0:
            i, skipped = ~entry - skipped, skipped + 1
            for row in range(len(slopes)):
                a, b, c = moves[row, i], moves[row, i + 1], moves[row, i + 2]
                x, y, z = slopes[row, i], slopes[row, i + 1], slopes[row, i + 2]
                p, q, r = b * z - c * y, c * x - a * z, a * y - b * x
                slopes[row, i] += (b * r - c * q) / 12 - p / 2
                slopes[row, i + 1] += (c * p - a * r) / 12 - q / 2
                slopes[row, i + 2] += (a * q - b * p) / 12 - r / 2


@inner
def _excess(errors: Matrix, moves: Matrix, travelled: Vector, rounding: float) -> float:
    """Return the largest error over what is allowed, or infinity if one is not finite."""
    worst = 0.0
    for i in range(len(travelled)):
        error = move = 0.0
        for row in range(len(errors)):
            if not abs(errors[row, i]) < math.inf:
                return math.inf
            error, move = max(error, abs(errors[row, i])), max(move, abs(moves[row, i]))
        worst = max(worst, error / (_TOLERANCE * (travelled[i] + move) + rounding + 1e-300))
    return worst


@routine
def integrate(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """All points take the same steps, so that differences between them are smooth."""
    rates, layout, count = NativeModel(model.inner), model.state_layout, len(points)
    shape, is_twisted = (count, len(model.noise)), count_rotations(layout) > 0
    slopes, moves, errors = scratch((7 * count, shape[1])), scratch(shape), scratch(shape)
    staged, travelled, largest = scratch(out.shape), scratch(shape[1]), 0.0
    assign_matrix(out, points)
    for number in flat(points):
        largest = max(largest, abs(number))
    done, step, refused_per_second, is_known = 0.0, dt, math.inf, False
    for _ in range(MOST_STEPS):
        is_last = step >= dt - done
        step = dt - done if is_last else step
        fill(flat(errors), 0.0)
        for stage in range(7):
            fill(flat(moves), 0.0)
            for k in range(stage):
                add_scaled(flat(moves), step * _STAGES[stage][k], flat(slopes[k * count :][:count]))
            slope = slopes[stage * count :][:count]
            if stage > 0 or not is_known:
                for row in range(count):
                    plus(staged[row], layout, out[row], moves[row])
                one_step(rates, staged, u, t + done + _NODES[stage] * step, dt, slope)
                _untwist(model, slope, moves)
            add_scaled(flat(errors), step * _ERRORS[stage], flat(slope))
        excess, is_known = _excess(errors, moves, travelled, 1e-15 * largest * step), True
        # Across a jump, as of dry friction, the error shrinks only as fast as the step does.
        per_second = 0.0
        for number in flat(errors):
            per_second = max(per_second, abs(number) / step)
        is_fine = step <= _FINEST_FOR_A_JUMP * dt
        is_jump = is_fine and excess < math.inf and per_second > 0.1 * refused_per_second
        if excess <= 1.0 or is_jump:
            assign_matrix(out, staged)
            if is_last:
                return 0
            for i in range(len(travelled)):
                travelled[i] += abs(moves[0, i])
            assign_matrix(slopes[:count], slopes[6 * count :])
            done, is_known = done + step, not is_twisted
            if excess <= 1.0:
                step, refused_per_second = step * min(5.0, 0.9 * excess**-0.2), math.inf
        elif step < 1e-12 * dt or dt == 0.0:
            break
        else:
            refused_per_second = per_second if excess > 100.0 else math.inf
            step *= max(0.2, 0.9 * excess**-0.25)
    fill(flat(out), math.nan)
    return 0


@inner
def _fastest_rate(slopes: Matrix) -> float:
    """Estimate the largest eigenvalue by the loops between states, which no unit changes."""
    size = len(slopes)
    once, twice, rate = scratch(slopes.shape), scratch(slopes.shape), 0.0
    for i in range(size * size):
        flat(once)[i] = abs(flat(slopes)[i])
    add_product(twice, 1.0, once, once)
    for i in range(size):
        of_three = of_four = 0.0
        for j in range(size):
            of_three += twice[i, j] * once[j, i]
            of_four += twice[i, j] * twice[j, i]
        rate = max(rate, of_three ** (1 / 3), of_four**0.25)
    return rate


@routine
def linearize_integrated(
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
    """Go in steps over which the dynamics are nearly linear; the noise is exact if they are."""
    shape, size = noise.shape, len(noise)
    slopes, density, later_slopes, later_density = (
        scratch(shape),
        scratch(shape),
        scratch(shape),
        scratch(shape),
    )
    transition, added, unused = scratch(shape), scratch(shape), scratch(shape)
    reached, nominal = scratch(len(state)), min(dt, model.max_step)
    assign(value, state)
    fill(flat(noise), 0.0)
    fill(flat(jacobian), 0.0)
    for i in range(size):
        jacobian[i, i] = 1.0
    rates_at(model, value, covariance, u, t, nominal, slopes, density)
    done, rate = 0.0, _fastest_rate(slopes)
    while done < dt:
        if rate * model.max_step > _MOST_TURN * MOST_STEPS:
            fill(value, math.nan)
            fill(flat(noise), math.nan)
            return 0
        parts = max(1, math.ceil((dt - done) * max(rate / _MOST_TURN, 1 / model.max_step) - 1e-9))
        step, now = (dt - done) / parts, t + done
        one_step(model, as_row(value), u, now, step, as_row(reached))
        rates_at(model, reached, covariance, u, now + step, nominal, later_slopes, later_density)
        rate = _fastest_rate(later_slopes)
        if rate * step > 2 * _MOST_TURN:
            continue
        for i in range(size * size):
            flat(slopes)[i] = 0.5 * (flat(slopes)[i] + flat(later_slopes)[i])
            flat(density)[i] = 0.5 * (flat(density)[i] + flat(later_density)[i])
        exponentiate(slopes, density, step, transition, unused, added)
        call(
            model.differentiate, model, value, covariance, u, now, step, reached, transition, unused
        )
        chain(jacobian, noise, transition, added)
        assign(value, reached)
        assign_matrix(slopes, later_slopes)
        assign_matrix(density, later_density)
        done = dt if parts == 1 else done + step
    return 0
