"""From the covariance that a message states to the one that is fused."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.linalg import add_congruence, cholesky
from kf_estimator.core.native import Matrix, Vector, inner, kernel, scratch
from kf_estimator.fusion.health import Finding
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.readings import Covariance
from kf_estimator.fusion.settings import PerField, SensorSettings, for_field

# Sigmas to assume when a message states none: cautious, so that such a sensor cannot dominate.
_FALLBACK = {
    "position": 0.1,
    "orientation": 0.05,
    "velocity": 0.05,
    "angular_velocity": 0.02,
    "acceleration": 0.3,
    "range": 0.3,
    "bearing": 0.03,
    "height": 0.3,
}
_FALLBACK_BY_TYPE = {
    "gnss": {"px": 3.0, "py": 3.0, "pz": 6.0},
    "gnss_velocity": {"velocity": 0.3},
    "barometer": {"position": 0.5},
    "landmark": {"range": 0.1},
}

NOT_MEASURED = 1e5  # a stated variance this large is a driver's way of saying so
_LARGEST_VARIANCE = 1e9  # says the same as their 1e308, and cannot overflow
_LEAST_VARIANCE = 1e-15  # no sensor is this good, so it is another way to write zero
_NO_COVARIANCE = "it is asymmetric, indefinite or not finite; using its diagonal"


def fallback_sigma(sensor_type: str, field: str) -> float:
    general = for_field(_FALLBACK, field, 1.0)
    return float(for_field(_FALLBACK_BY_TYPE.get(sensor_type), field, general))


class NoiseRule:
    """Applies a sensor's override, scale and floor to some of the axes of a message.

    `names` are what the settings call the axes, and `used` the places of those that are fused.
    """

    def __init__(self, settings: SensorSettings, names: Sequence[str], used: Sequence[int]) -> None:
        def each(setting: PerField, default: float) -> list[float]:
            return [for_field(setting, names[i], default) for i in used]

        self._names, self._used = names, np.array(used, np.int64)
        self._fallback = np.array([fallback_sigma(settings.type, name) for name in names]) ** 2
        given = each(settings.noise, math.nan)
        self._rules = np.array(
            [given, each(settings.noise_scale, 1.0), each(settings.noise_floor, 0.0)], float
        )
        self._is_stated = np.isnan(given)
        self.reads_message = bool(self._is_stated.any())
        self.turn(np.eye(len(names)))

    def turn(self, rotation: Array, left_out: Sequence[int] = ()) -> None:
        """Set what turns the message's axes into the fused ones, and which of those go unused."""
        size = len(self._names)
        self._rotation = np.ascontiguousarray(rotation[:size, :size], float)
        counts = self._is_stated & ~np.isin(np.arange(len(self._used)), left_out)
        shares = np.abs(self._rotation[self._used][counts])
        self._matters: list[int] = np.flatnonzero((shares > 0.1).any(axis=0)).tolist()
        # An axis that is not measured must not drown another into which a slight tilt mixes it.
        self._ceilings = np.where((shares > 0.5).any(axis=0), _LARGEST_VARIANCE, 1.0)

    def shares(self, chosen: Sequence[bool], rotation: Array) -> Array:
        """Return how much of each used axis is made of the chosen ones of the message."""
        return np.asarray(rotation[self._used, : len(chosen)] ** 2 @ np.array(chosen))

    def covariance(self, stated: Covariance) -> tuple[Array, Finding | None]:
        """Return the covariance of the fused axes, and what was wrong with the stated one."""
        size, count = len(self._names), len(self._used)
        stated = (0.0,) * size**2 if stated is None else stated
        if len(stated) != size**2:
            raise TypeError(
                f"a covariance of {', '.join(self._names)} is {size**2} numbers in a row"
            )
        noise, matrix = np.empty((count, count)), np.array(stated, float).reshape(size, size)
        limits = self._fallback, self._ceilings
        is_sound = _apply(noise, matrix, *limits, self._rotation, self._used, self._rules)
        replaced = [i for i in self._matters if not stated[i * (size + 1)] > _LEAST_VARIANCE]
        if not replaced:
            return noise, None if is_sound else Finding(Problem.BAD_COVARIANCE, _NO_COVARIANCE)
        sigmas = ", ".join(f"{self._names[i]} {self._fallback[i] ** 0.5:g}" for i in replaced)
        is_zero = all(stated[i * (size + 1)] >= 0 for i in replaced)
        problem = Problem.UNKNOWN_COVARIANCE if is_zero else Problem.BAD_COVARIANCE
        return noise, Finding(problem, f"assuming sigma {sigmas}")


@inner
def _is_plain(variance: float) -> bool:
    return _LEAST_VARIANCE < variance < NOT_MEASURED


@kernel
def _apply(
    noise: Matrix,
    stated: Matrix,
    fallback: Vector,
    ceilings: Vector,
    rotation: Matrix,
    used: Indices,
    rules: Matrix,
) -> bool:
    """Compiled, since some drivers state another covariance in each message.

    The rows of `rules` are the given sigma or NaN, the scale and the floor. Returns whether the
    stated correlations could be kept.
    """
    size, is_sound = len(stated), True
    mended, turned, spare = scratch(stated.shape), scratch(stated.shape), scratch(stated.shape)
    for i in range(size):
        variance = stated[i, i]
        mended[i, i] = variance if variance > _LEAST_VARIANCE else fallback[i]
        if variance >= NOT_MEASURED:
            mended[i, i] = min(variance, ceilings[i])
        for j in range(i):
            if _is_plain(variance) and _is_plain(stated[j, j]):
                bound, value = math.sqrt(variance * stated[j, j]), stated[i, j]
                is_sound &= (
                    abs(value) <= 1.001 * bound and abs(value - stated[j, i]) <= 1e-4 * bound
                )
                mended[i, j] = mended[j, i] = value
    is_sound = is_sound and cholesky(spare, mended)
    for i in range(0 if is_sound else size):
        for j in range(i):
            mended[i, j] = mended[j, i] = 0.0
    add_congruence(turned, rotation, mended, spare)
    for i in range(len(used)):
        for j in range(i + 1):
            is_stated = math.isnan(rules[0, i]) and math.isnan(rules[0, j])
            value = turned[used[i], used[j]] if is_stated else rules[0, i] ** 2 if i == j else 0.0
            noise[i, j] = noise[j, i] = value * rules[1, i] * rules[1, j]
        noise[i, i] = max(noise[i, i], rules[2, i] ** 2)
    return is_sound
