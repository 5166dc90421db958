"""The Rauch-Tung-Striebel smoother over a whole recording, at the outputs' stamps.

A recording has far more steps than outputs. So the steps between two outputs are folded into the
earlier one on the way forward, and only the outputs are kept, on disk, for the way back.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.filters.gaussian import store_covariance
from kf_estimator.core.filters.smoothing import chain_gain, correct
from kf_estimator.core.linalg import assign, assign_matrix
from kf_estimator.core.native import Matrix, Struct, Vector, call, kernel, routine, scratch
from kf_estimator.core.spaces import Space
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.policies.navigator import Navigator, navigator_for
from kf_estimator.fusion.rows import Row
from kf_estimator.fusion.settings import SECOND, ConfigError, Settings
from kf_estimator.fusion.tracking.state import NativeTrack, Now
from kf_estimator.fusion.tracking.steps import BEFORE, MOMENTS
from kf_estimator.offline.capture import Capture, Table


class _Folded(Struct):
    layout: Indices
    mean: Vector
    covariance: Matrix
    gain: Matrix
    prior_mean: Vector  # after the last step, before the updates since
    prior_covariance: Matrix
    cross: Matrix


@kernel
def _before(fold: _Folded, mean: Vector, covariance: Matrix) -> None:
    """Carry back what the updates since the last step have changed."""
    prior = fold.prior_mean, fold.prior_covariance
    correct(fold.layout, fold.mean, fold.covariance, fold.gain, *prior, mean, covariance)
    assign_matrix(fold.cross, covariance)


@kernel
def _after(fold: _Folded, mean: Vector, covariance: Matrix) -> None:
    assign(fold.prior_mean, mean)
    assign_matrix(fold.prior_covariance, covariance)
    chain_gain(fold.gain, covariance, fold.cross)


@routine
def _hear(track: NativeTrack, moment: int) -> int:
    covariance = scratch(track.spread.shape)
    if Now(track.now).is_hosted:
        call(track.host, MOMENTS, 0, 0.0)
        assign_matrix(covariance, track.spread)
    else:
        store_covariance(track.method, covariance, track.spread)
    if moment == BEFORE:
        _before(_Folded(track.journal_state), track.mean, covariance)
    else:
        _after(_Folded(track.journal_state), track.mean, covariance)
    return 0


class _Fold:
    """The state at the last output, smoothed by all since; a track's `Journal`."""

    def __init__(self, space: Space) -> None:
        vectors = {name: np.zeros(space.size) for name in ("mean", "prior_mean")}
        names = "covariance", "gain", "prior_covariance", "cross"
        matrices = {name: np.zeros((space.dimension,) * 2) for name in names}
        self.folded = _Folded(layout=space.layout, **vectors, **matrices)
        self.routine, self.state, self.cross = _hear.address, self.folded.address, self.folded.cross

    def begin(self, mean: Array, covariance: Array) -> None:
        folded = self.folded
        folded.mean[:] = folded.prior_mean[:] = mean
        folded.covariance[:] = folded.prior_covariance[:] = covariance
        folded.gain[:] = np.eye(len(covariance))

    def before(self, mean: Array, covariance: Array) -> None:
        _before(self.folded, mean, covariance)

    def after(self, mean: Array, covariance: Array) -> None:
        _after(self.folded, mean, covariance)


def require_smoothable(settings: Settings) -> None:
    if settings.filter in ("pf", "grid"):
        raise ConfigError("filter", f"{settings.filter} cannot smooth; add --set filter=ukf")


def smoothed(
    capture: Capture, settings: Settings, progress: Callable[[int], object]
) -> Iterator[Estimate]:
    """Yield the estimate at each output's stamp, given all readings."""
    system, period = capture.system(settings), round(SECOND / settings.frequency)
    for stretch in capture.stretches:
        table = stretch.table(system)
        first, last = Row.column(table.rows, "stamp")[[0, -1]].tolist()
        if ticks := range(-(-first // period) * period, last + period, period):
            for estimate in _smooth(navigator_for(system), table, ticks, progress):
                ahead = [step for start, step in stretch.steps if start <= estimate.stamp]
                yield estimate.restamped(estimate.stamp + ahead[-1]) if ahead else estimate


def _smooth(
    navigator: Navigator, table: Table, ticks: range, progress: Callable[[int], object]
) -> Iterator[Estimate]:
    track, space = navigator.track, navigator.track.system.space
    records = np.empty((len(table.rows), track.system.record_width))
    ends = np.searchsorted(Row.column(table.rows, "stamp"), ticks, side="right").tolist()
    vector, matrix = (float, (space.size,)), (float, (space.dimension,) * 2)
    record = np.dtype(
        [
            *[("mean", *vector), ("covariance", *matrix), ("gain", *matrix)],
            *[("next_mean", *vector), ("next_covariance", *matrix)],
        ]
    )
    with tempfile.TemporaryFile() as file:
        rows = np.memmap(file, record, "w+", shape=len(ticks))
        means, covariances = np.asarray(rows["mean"]), np.asarray(rows["covariance"])
        makers: list[Callable[[Array, Array], Estimate]] = []
        start, fold = 0, None
        for tick, end in zip(ticks, ends, strict=True):
            navigator.take(table.rows, records, start, end, tick)
            progress(len(set(table.readings[start:end].tolist())))
            start = end
            if not track.now.is_started:
                continue
            moments = track.moments()
            if fold is None:
                track.keep_journal(fold := _Fold(space))
            else:
                fold.before(*moments)
                rows[len(makers) - 1] = (
                    fold.folded.mean,
                    fold.folded.covariance,
                    fold.folded.gain,
                    *moments,
                )
            fold.begin(*moments)
            makers.append(navigator.estimate_maker())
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
