"""From the covariance that a message states to the one that is fused."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kf_estimator.core.arrays import Array, covariance_fault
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

# Drivers write up to 1e308 for "not measured"; this says the same and cannot overflow.
_LARGEST_VARIANCE = 1e9


def fallback_sigma(sensor_type: str, field: str) -> float:
    general = for_field(_FALLBACK, field, 1.0)
    return float(for_field(_FALLBACK_BY_TYPE.get(sensor_type), field, general))


class NoiseRule:
    """Applies a sensor's override, scale and floor to some of the axes of a message.

    `names` are what the settings call the axes, and `used` the places of those that are fused.
    """

    def __init__(self, settings: SensorSettings, names: Sequence[str], used: Sequence[int]) -> None:
        def each(setting: PerField, default: float) -> Array:
            return np.array([for_field(setting, names[i], default) for i in used])

        self._names, self._used = names, list(used)
        self._fallback = np.array([fallback_sigma(settings.type, name) for name in names]) ** 2
        self._override = each(settings.noise, np.nan) ** 2
        self._scale = each(settings.noise_scale, 1.0)
        self._floor = each(settings.noise_floor, 0.0) ** 2
        self._is_stated = np.isnan(self._override)
        self._is_fused = np.ones(len(used), bool)
        self.size = len(names)
        self.reads_message = bool(self._is_stated.any())

    def ignore(self, places: Sequence[int]) -> None:
        """Find no fault with these of the used axes."""
        self._is_fused = ~np.isin(np.arange(len(self._used)), places)

    def covariance(
        self, stated: Covariance, rotation: Array | None = None
    ) -> tuple[Array, Finding | None]:
        """Return the covariance of the fused axes, and what was wrong with the stated one.

        `rotation` turns the message's axes into the fused ones.
        """
        size, used = len(self._names), self._used
        matrix = (
            np.zeros((size, size)) if stated is None else np.reshape(stated, (size, size)) * 1.0
        )
        rotation = np.eye(size) if rotation is None else rotation
        matters = (np.abs(rotation[used][self._is_stated & self._is_fused]) > 0.1).any(axis=0)
        matrix, finding = self._mended(matrix, matters)
        matrix = (rotation @ matrix @ rotation.T)[np.ix_(used, used)]
        matrix *= np.outer(self._is_stated, self._is_stated)
        matrix += np.diag(np.nan_to_num(self._override))
        matrix *= np.outer(self._scale, self._scale)
        return matrix + np.diag(np.maximum(self._floor - matrix.diagonal(), 0.0)), finding

    def _mended(self, matrix: Array, matters: Any) -> tuple[Array, Finding | None]:
        variances = matrix.diagonal().copy()
        is_usable = variances > 0
        variances = np.where(is_usable, np.minimum(variances, _LARGEST_VARIANCE), self._fallback)
        is_plain = is_usable & (variances < _LARGEST_VARIANCE)
        others = np.where(
            np.outer(is_plain, is_plain) & ~np.eye(len(matrix), dtype=bool), matrix, 0
        )
        mended, finding = others + np.diag(variances), None
        fault = "holds NaN or infinity"
        if (np.abs(others) <= _LARGEST_VARIANCE).all():
            fault = covariance_fault(mended) or ""
        if fault:
            mended = np.diag(variances)
            finding = Finding(Problem.BAD_COVARIANCE, f"it {fault}; using its diagonal")
        replaced = np.flatnonzero(matters & ~is_usable).tolist()
        if replaced:
            sigmas = ", ".join(f"{self._names[i]} {variances[i] ** 0.5:g}" for i in replaced)
            is_zero = (matrix.diagonal()[replaced] == 0).all()
            problem = Problem.UNKNOWN_COVARIANCE if is_zero else Problem.BAD_COVARIANCE
            finding = Finding(problem, f"assuming sigma {sigmas}")
        return mended, finding
