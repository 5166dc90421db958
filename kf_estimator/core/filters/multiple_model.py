"""The interacting multiple model filter (Blom and Bar-Shalom, 1988)."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, Indices, as_array, as_vector, require_finite
from kf_estimator.core.assignment import Refused, given_out
from kf_estimator.core.filters.base import DONE, Filter, atomic
from kf_estimator.core.filters.gaussian import GaussianFilter
from kf_estimator.core.filters.resampling import normalize
from kf_estimator.core.filters.sequences import Rows
from kf_estimator.core.filters.weighted import judge_moments
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.results import LOG_LIKELIHOOD, WEIGHT, Trajectory


class InteractingMultipleModel(Filter):
    """Tracks a system that switches between modes, with one Kalman filter for each.

    Give either `switching` or `dwell`. The gate rejects only what no mode explains.

    Args:
        filters: k Kalman filters of any kinds, with the same states. They are copied.
        switching: (k, k); row i holds the probabilities of each mode one prediction after mode i.
        dwell: the mean seconds for which each mode lasts, as (k,) or one number; then any other
            mode is as likely to follow. This suits steps that vary in length.
        probabilities: (k,), of the modes at the start; by default equal.
    """

    def __init__(
        self,
        filters: Sequence[GaussianFilter],
        switching: ArrayLike | None = None,
        *,
        dwell: ArrayLike | None = None,
        probabilities: ArrayLike | None = None,
    ) -> None:
        if len(filters) < 2 or not all(isinstance(each, GaussianFilter) for each in filters):
            raise ValueError("an IMM takes two or more Kalman filters")
        first, count = filters[0], len(filters)
        for each in filters:
            is_alike = each.space.is_like(first.space) and each.space.names == first.space.names
            if not (is_alike and each.time == first.time):
                raise ValueError(
                    f"the modes need the same states and time, but one has {first.space} at"
                    f" {first.time} and one {each.space} at {each.time}; the motion models take"
                    " the common ones as `states`"
                )
        if (switching is None) == (dwell is None):
            raise ValueError("give either switching probabilities or dwell times")
        self._rates = None if dwell is None else _rates(dwell, count)
        first_step = np.eye(count) if switching is None else _stochastic(switching, (count, count))
        self._last_switching = 0.0, first_step
        self._modes = tuple(each.copy() for each in filters)
        super().__init__(first.process, first.time)
        self._longest_step = min(each.process.longest_step for each in filters)
        self.probabilities = np.ones(count) / count if probabilities is None else probabilities

    def _require_servable(self, process: ProcessModel) -> None:
        if process is not self._modes[0].process:
            raise ValueError("each mode has its own process: assign to filters[k].process")

    @property
    def filters(self) -> tuple[GaussianFilter, ...]:
        """Each mode's filter, until the next step replaces it."""
        return self._modes

    @property
    def probabilities(self) -> Array:
        """A copy of the modes' probabilities (k,). It can be assigned as a whole."""
        return given_out(self._probabilities.copy())

    @probabilities.setter
    def probabilities(self, probabilities: ArrayLike) -> None:
        self._probabilities = _stochastic(probabilities, (len(self._modes),))

    def copy(self) -> InteractingMultipleModel:
        twin = super().copy()
        twin._modes = self._copies()
        return twin

    def _copies(self) -> tuple[GaussianFilter, ...]:
        copies = tuple(each.copy() for each in self._modes)
        for each in copies:
            each._time = self._time
        return copies

    def _stacked(self) -> tuple[Array, Array]:
        means, covariances = zip(*(each.moments() for each in self._modes), strict=True)
        return np.array(means), np.array(covariances)

    def _merged(self, means: Array, covariances: Array, weights: Array) -> tuple[Array, Array]:
        mean, between = self._space.moments(means, weights)
        return mean, between + (weights @ covariances.reshape(len(means), -1)).reshape(
            between.shape
        )

    def moments(self) -> tuple[Array, Array]:
        return self._merged(*self._stacked(), self._probabilities)

    def set_moments(self, mean: Array, covariance: Array) -> None:
        for each in self._modes:
            each.set_moments(mean, covariance)

    def _restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        for each in self._modes:
            each.restart(stored, values, coordinates, block)

    def _switching_over(self, dt: float) -> Array:
        if self._rates is None:
            return self._last_switching[1]
        if dt != self._last_switching[0]:
            from scipy.linalg import expm  # slow to import

            self._last_switching = dt, np.maximum(expm(dt * self._rates), 0.0)
        return self._last_switching[1]

    @atomic
    def _predict(self, dt: float, u: Array) -> int:
        joint, stacked = self._probabilities[:, None] * self._switching_over(dt), self._stacked()
        self._modes, self._probabilities = self._copies(), joint.sum(axis=0) / joint.sum()
        for mode, origins in zip(self._modes, joint.T, strict=True):
            if origins.any():
                mode.set_moments(*self._merged(*stacked, origins / origins.sum()))
            mode.predict(dt, u)
        return DONE

    @atomic
    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        modes, prior = self._copies(), self._probabilities
        updates = [mode.update(model, z, u) for mode in modes]
        is_accepted = any(each.accepted and p > 0 for each, p in zip(updates, prior, strict=True))
        for k, mode in enumerate(modes):
            if is_accepted and not updates[k].accepted:
                ungated = model.with_outlier_rule(tail=model.outlier_rule[2])
                updates[k] = mode.update(ungated, z, u)
        innovations = np.array([each.innovation for each in updates])
        offsets = np.nan_to_num(innovations - (innovation := prior @ innovations))
        spread = sum(p * each.innovation_covariance for p, each in zip(prior, updates, strict=True))
        spread = spread + (offsets.T * prior) @ offsets
        judge_moments(model.native(self._process.domain), innovation, spread, record)
        with np.errstate(divide="ignore"):
            log_weights = np.log(prior) + [each.log_likelihood for each in updates]
        posterior, record[LOG_LIKELIHOOD] = normalize(log_weights)
        record[WEIGHT] = max(each.weight for each in updates) if is_accepted else 0.0
        if is_accepted:
            self._modes, self._probabilities = modes, posterior
        return DONE

    def _blank_trajectory(self, rows: Rows, keep_predictions: bool) -> Trajectory:
        blank, shape = super()._blank_trajectory(rows, keep_predictions), (len(self._modes),)
        return dataclasses.replace(blank, mode_probabilities=np.empty(blank.times.shape + shape))

    def _note_row(self, result: Trajectory, row: int) -> None:
        super()._note_row(result, row)
        assert result.mode_probabilities is not None
        result.mode_probabilities[row] = self._probabilities


Refused("use probabilities, or build another filter").refuse(
    InteractingMultipleModel, "mu", "M", "switching", "dwell"
)


def _rates(dwell: ArrayLike, count: int) -> Array:
    times = as_vector(dwell, "dwell")
    if len(times) not in (1, count) or not (times > 0).all():
        raise ValueError(f"dwell must be one positive number of seconds, or {count} of them")
    return (1 - count * np.eye(count)) / (count - 1) / times[:, None]


def _stochastic(given: object, shape: tuple[int, ...]) -> Array:
    array = require_finite(as_array(given, "the probabilities"), "the probabilities")
    if array.shape != shape or (array < 0).any() or np.abs(array.sum(axis=-1) - 1).max() > 1e-6:
        raise ValueError(
            f"the probabilities must have shape {shape}, with rows that sum to one, not {given}"
        )
    return np.asarray(array / array.sum(axis=-1, keepdims=True))
