"""Smoothing as the measurements come, a fixed number of steps behind."""

from __future__ import annotations

import collections
import copy

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array
from kf_estimator.core.filters import smoothing
from kf_estimator.core.filters.gaussian import GaussianFilter
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.results import Update


class FixedLagSmoother:
    """A Kalman filter that also gives the state of `lag` predictions ago, from all it has seen.

    For a whole sequence, `smooth(..., lag=)` gives the same.

    Args:
        start: any of the Kalman filters. It is copied.
        lag: in predictions.
    """

    def __init__(self, start: GaussianFilter, lag: int) -> None:
        if not isinstance(start, GaussianFilter):
            raise ValueError(f"only a Kalman filter can smooth, not a {type(start).__name__}")
        self._filter = start.copy()
        self._steps: collections.deque[tuple[float, smoothing.Steps]] = collections.deque(
            maxlen=smoothing.as_lag(lag)
        )

    def __copy__(self) -> FixedLagSmoother:
        twin = object.__new__(type(self))
        twin._filter, twin._steps = self._filter.copy(), copy.copy(self._steps)
        return twin

    @property
    def filter(self) -> GaussianFilter:
        """The filter, with the present estimate. Predict through the smoother, not through this."""
        return self._filter

    def predict(self, dt: float | None = None, u: ArrayLike | None = None) -> None:
        """As `Filter.predict`."""
        self._steps.append((self._filter.time, self._filter.predict_for_smoothing(dt, u)))

    def update(
        self,
        model: MeasurementModel,
        z: ArrayLike,
        u: ArrayLike | None = None,
        *,
        noise: ArrayLike | None = None,
    ) -> Update:
        """As `Filter.update`."""
        return self._filter.update(model, z, u, noise=noise)

    def smoothed(self) -> tuple[float, Array, Array]:
        """Return the time in seconds, mean (n,) and covariance (n, n) of the lagged state.

        Until there have been `lag` predictions, that is the first state.
        """
        mean, covariance = self._filter.moments()
        if not self._steps:
            return self._filter.time, mean, covariance
        columns = zip(*(steps for _, steps in self._steps), strict=True)
        steps = smoothing.Steps(*map(np.concatenate, columns))
        smoothing.smooth_to_start(self._filter.space, steps, mean, covariance)
        return self._steps[0][0], mean, covariance
