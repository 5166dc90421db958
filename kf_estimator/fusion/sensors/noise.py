"""From the covariance that a message states to the one that is fused."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.linalg import add_congruence, assign, cholesky
from kf_estimator.core.native import (
    Layout,
    Matrix,
    Struct,
    Vector,
    call,
    direct,
    inner,
    kernel,
    routine,
    scratch,
)
from kf_estimator.core.rotations import Quaternion
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.settings import PerField, SensorSettings, for_field

NOT_MEASURED = 1e5  # a stated variance this large is a driver's way of saying so
_LARGEST_VARIANCE = 1e9  # says the same as their 1e308, and cannot overflow
_LEAST_VARIANCE = 1e-15  # no sensor is this good, so it is another way to write zero
_UNKNOWN, _BAD = Problem.UNKNOWN_COVARIANCE.code, Problem.BAD_COVARIANCE.code
MOST_FLAWED_AXES = 50  # as many bits as a float keeps, and a few to spare
_GROWS_WITH = {"vy": "vx", "bearing": "range", "height": "range"}


class _Given(Layout):
    """What the result depends on. The stated covariance follows."""

    first: Quaternion
    second: Quaternion


class Flaw(Layout):
    problem: int
    axes: int


_STATED = _Given.WIDTH


class NoiseRule(Struct):
    """A sensor's override, scale and floor for the axes that are fused, and its latest result."""

    apply: int
    used: Indices
    chosen: Vector  # if fields are in the sensor's axes: one for each axis of the message that is
    fallback: Vector  # variances, for each axis of the message
    given: Vector  # sigmas, or NaN where the message's count
    scales: Vector
    floors: Vector
    growths: Vector
    grows_with: Indices  # the axis whose value the growth is in proportion to

    last_given: Vector
    covariance: Matrix
    left_out: Vector
    flaw: Vector


def noise_rule(
    settings: SensorSettings,
    names: Sequence[str],
    used: Sequence[int],
    usual_sigma: Callable[[str], float],
    chosen: Sequence[bool] = (),
) -> NoiseRule:
    """`names` are what the settings call the axes, and `used` the places of the fused ones."""

    def each(setting: PerField, default: float) -> list[float]:
        return [for_field(setting, names[i], default) for i in used]

    return NoiseRule(
        apply=_apply.address,
        used=used,
        chosen=chosen,
        fallback=np.square(list(map(usual_sigma, names))),
        given=each(settings.noise, math.nan),
        scales=each(settings.noise_scale, 1.0),
        floors=each(settings.noise_floor, 0.0),
        growths=each(settings.noise_growth, 0.0),
        grows_with=[
            names.index(_GROWS_WITH[names[i]]) if names[i] in _GROWS_WITH else i for i in used
        ],
        last_given=np.full(_STATED + len(names) ** 2, math.nan),
        covariance=np.zeros((len(used), len(used))),
        left_out=np.zeros(len(used)),
        flaw=Flaw.vector(),
    )


def covariance_under(rule: NoiseRule, turn: Quaternion, stated: Sequence[float]) -> Array:
    direct(_apply_once)(rule, np.array([*turn, *turn, *stated], float))
    return rule.covariance.copy()


@kernel
def _apply_once(rule: NoiseRule, given: Vector) -> int:
    return int(call(rule.apply, rule, given))


@inner
def _is_plain(variance: float) -> bool:
    return _LEAST_VARIANCE < variance < NOT_MEASURED


@inner
def _rotation(matrix: Matrix, given: _Given) -> None:
    for j in range(len(matrix)):
        matrix[j, j] = 1.0
    for j in range(min(len(matrix), 6)):
        start, axis = j - j % 3, (1.0 * (j % 3 == 0), 1.0 * (j % 3 == 1), 1.0 * (j % 3 == 2))
        column = rot.rotate(given.first if j < 3 else given.second, axis)
        for i in range(min(3, len(matrix) - start)):
            matrix[start + i, j] = column[i]


@inner
def _shares(rule: NoiseRule, rotation: Matrix, shares: Vector) -> None:
    """Give how much of each of the message's axes goes into one whose stated noise counts."""
    for k in range(len(rule.used)):
        row, of_chosen = rule.used[k], 0.0
        for j in range(len(rule.chosen)):
            of_chosen += rotation[row, j] ** 2 * rule.chosen[j]
        # An axis counts if the chosen ones make up a fair share of it.
        rule.left_out[k] = len(rule.chosen) > 0 and of_chosen < 0.25
        if math.isnan(rule.given[k]) and not rule.left_out[k]:
            for j in range(len(shares)):
                shares[j] = max(shares[j], abs(rotation[row, j]))


@inner
def _mend(mended: Matrix, rule: NoiseRule, stated: Vector, shares: Vector) -> None:
    size, flaw, is_sound, matters = len(mended), Flaw(rule.flaw), True, False
    flaw.problem = flaw.axes = 0
    for i in range(size):
        variance, matters = stated[i * size + i], matters or shares[i] > 0.0
        mended[i, i] = variance if variance > _LEAST_VARIANCE else rule.fallback[i]
        if variance >= NOT_MEASURED:  # it must not drown another axis, into which a tilt mixes it
            mended[i, i] = min(variance, _LARGEST_VARIANCE if shares[i] > 0.5 else 1.0)
        if shares[i] > 0.1 and not variance > _LEAST_VARIANCE:
            flaw.axes |= 1 << min(i, MOST_FLAWED_AXES)
            flaw.problem = _UNKNOWN if variance >= 0.0 and flaw.problem != _BAD else _BAD
        for j in range(i):
            if _is_plain(variance) and _is_plain(stated[j * size + j]):
                bound, value = math.sqrt(variance * stated[j * size + j]), stated[i * size + j]
                is_symmetric = abs(value - stated[j * size + i]) <= 1e-4 * bound
                is_sound = is_sound and is_symmetric and abs(value) <= 1.001 * bound
                mended[i, j] = mended[j, i] = value
    if not (is_sound and cholesky(scratch(mended.shape), mended)):
        flaw.problem = flaw.problem or _BAD * matters
        for i in range(size):
            for j in range(i):
                mended[i, j] = mended[j, i] = 0.0


@routine
def _apply(rule: NoiseRule, given: Vector) -> int:
    """Bring the rule's result up to date. Most drivers state the same in every message."""
    changes = 0
    for i in range(len(given)):
        changes += given[i] != rule.last_given[i]
    if not changes:
        return 0
    assign(rule.last_given, given)
    shape = len(rule.fallback), len(rule.fallback)
    rotation, mended, turned, shares = (
        scratch(shape),
        scratch(shape),
        scratch(shape),
        scratch(shape[0]),
    )
    _rotation(rotation, _Given(given))
    _shares(rule, rotation, shares)
    _mend(mended, rule, given[_STATED:], shares)
    add_congruence(turned, rotation, mended, scratch(shape))
    noise, used = rule.covariance, rule.used
    for i in range(len(used)):
        for j in range(i + 1):
            is_stated = math.isnan(rule.given[i]) and math.isnan(rule.given[j])
            value = turned[used[i], used[j]] if is_stated else rule.given[i] ** 2 if i == j else 0.0
            noise[i, j] = noise[j, i] = value * rule.scales[i] * rule.scales[j]
        noise[i, i] = max(noise[i, i], rule.floors[i] ** 2)
    return 0
