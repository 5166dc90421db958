"""The Rauch-Tung-Striebel smoother over a whole recording, at the outputs' stamps.

A recording has far more steps than outputs. So the steps between two outputs are folded into the
earlier one on the way forward, and only the outputs are kept, on disk, for the way back.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.core.filters.smoothing import correct
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.policies.navigator import Navigator, navigator_for
from kf_estimator.fusion.rows import Row
from kf_estimator.fusion.settings import SECOND, ConfigError, Settings
from kf_estimator.fusion.tracking.folding import Fold
from kf_estimator.offline.capture import Capture, Table


def require_smoothable(settings: Settings) -> None:
    if settings.filter in ("pf", "grid", "imm"):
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
                track.keep_journal(fold := Fold(space))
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
