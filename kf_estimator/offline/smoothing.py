"""The Rauch-Tung-Striebel smoother over a whole recording, at the outputs' stamps.

A recording has far more steps than outputs. So the steps between two outputs are folded into the
earlier one on the way forward, and only the outputs are kept, on disk, for the way back.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kf_estimator.core import Filter
from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.gaussian import GaussianFilter
from kf_estimator.core.smoothing import chain_gain, correct
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.settings import SECOND, ConfigError, Settings
from kf_estimator.fusion.timeline import Event
from kf_estimator.fusion.track import Track
from kf_estimator.offline.capture import Capture


class _Fold:
    """The state at the last output, smoothed by all since; a track's `Journal`."""

    def __init__(self, estimator: Filter) -> None:
        self._layout, size = estimator.space.layout, estimator.space.dimension
        self._cross = np.empty((size, size))
        self.begin(*estimator.moments())

    def begin(self, mean: Array, covariance: Array) -> None:
        self.mean, self.covariance = mean.copy(), covariance.copy()
        self.gain = np.eye(len(covariance))
        self._prior = mean, covariance

    def absorb(self, mean: Array, covariance: Array) -> None:
        """Carry back what the updates since the last step have changed."""
        correct(self._layout, self.mean, self.covariance, self.gain, *self._prior, mean, covariance)

    def predict(self, estimator: Filter, dt: float, u: Array) -> None:
        before = estimator.moments()
        if isinstance(estimator, GaussianFilter):
            estimator.cross_covariance = self._cross
        else:  # several hypotheses have no one gain, so nothing is carried back through them
            self._cross[:] = 0.0
        estimator.predict(dt, u)
        self._step(before, estimator)

    def forget(
        self, before: tuple[Array, Array], after: Filter, coordinates: Indices | None
    ) -> None:
        self._cross[:] = before[1]
        self._cross[slice(None) if coordinates is None else coordinates] = 0.0
        self._step(before, after)

    def _step(self, before: tuple[Array, Array], after: Filter) -> None:
        self.absorb(*before)
        self._prior = after.moments()
        chain_gain(self.gain, self._prior[1], self._cross)


def require_smoothable(settings: Settings) -> None:
    if settings.filter in ("pf", "grid"):
        raise ConfigError("filter", f"{settings.filter} cannot smooth; add --set filter=ukf")


def smoothed(
    capture: Capture, settings: Settings, progress: Callable[[int], object]
) -> Iterator[Estimate]:
    """Yield the estimate at each output's stamp, given all readings."""
    estimator = capture.estimator(settings)
    for stretch in capture.stretches:
        events, period = estimator.in_order(stretch), round(SECOND / settings.frequency)
        ticks = range(-(-events[0].stamp // period) * period, events[-1].stamp + period, period)
        if ticks:
            yield from _smooth(estimator.new_track(), events, ticks, progress)


def _smooth(
    track: Track, events: list[Event], ticks: range, progress: Callable[[int], object]
) -> Iterator[Estimate]:
    space = track.system.space
    vector, matrix = (float, (space.size,)), (float, (space.dimension,) * 2)
    record = np.dtype(
        [
            *[("mean", *vector), ("covariance", *matrix), ("gain", *matrix)],
            *[("next_mean", *vector), ("next_covariance", *matrix)],
        ]
    )
    with tempfile.TemporaryFile() as file:
        rows: Any = np.memmap(file, record, "w+", shape=len(ticks))
        means, covariances = np.asarray(rows["mean"]), np.asarray(rows["covariance"])
        makers: list[Callable[[Array, Array], Estimate]] = []
        index, fold = 0, None
        for tick in ticks:
            first = index
            while index < len(events) and events[index].stamp <= tick:
                track.apply(events[index].sensor, events[index].reading, events[index].stamp)
                index += 1
            progress(index - first)
            if not track.is_started:
                continue
            track.advance(tick)
            moments = track.filter.moments()
            if fold is None:
                fold = track.journal = _Fold(track.filter)
            else:
                fold.absorb(*moments)
                rows[len(makers) - 1] = fold.mean, fold.covariance, fold.gain, *moments
            fold.begin(*moments)
            makers.append(track.estimate_maker())
        if makers:
            means[len(makers) - 1], covariances[len(makers) - 1] = moments
        gains, filtered = np.asarray(rows["gain"]), (rows["next_mean"], rows["next_covariance"])
        for k in range(len(makers) - 2, -1, -1):
            later = (
                np.array(filtered[0][k]),
                np.array(filtered[1][k]),
                means[k + 1],
                covariances[k + 1],
            )
            correct(space.layout, means[k], covariances[k], gains[k], *later)
        for k, make in enumerate(makers):
            yield make(means[k].copy(), covariances[k].copy())
