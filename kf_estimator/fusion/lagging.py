"""Estimates that are smoothed by the readings of a few more seconds, for a mapper that can wait.

A second track follows the rows. It folds the steps between two outputs into one, and goes back
over those for each smoothed output. A late reading returns it to the output before that reading.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.core.filters.smoothing import Steps, smooth_to_start
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.policies.navigator import Checkpoint, Navigator, navigator_for
from kf_estimator.fusion.settings import SECOND, ConfigError
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.tracking.folding import Fold

Key = tuple[int, int, str]


class _Tick(NamedTuple):
    stamp: int
    checkpoint: Checkpoint
    make: Callable[[Array, Array], Estimate] | None
    """None before the estimate has started."""
    step: Steps | None
    """Leads back to the tick before, if that has an estimate."""


class LaggedSmoother:
    def __init__(self, system: System, start: Checkpoint | None = None) -> None:
        config = system.config
        if config.filter in ("pf", "grid", "imm"):
            raise ConfigError("smoothing_lag", f"{config.filter} cannot smooth; use ekf or ukf")
        self._lag = round(config.smoothing_lag * SECOND)
        self._navigator: Navigator = navigator_for(system)
        self._fold = Fold(system.space)
        self._navigator.track.keep_journal(self._fold)
        self._ticks = [_Tick(-(2**63), start or self._navigator.checkpoint(), None, None)]
        self._rows: list[tuple[Key, bytes]] = []
        """All that came after the first tick."""
        self._undone: list[int] = []
        """The stamps of ticks that a late reading has made void."""

    def adopt_system(self, system: System) -> None:
        self._navigator.adopt_system(system)

    def warm_up(self) -> None:
        """Compile or load the kernels, on a smoother that is then thrown away."""
        self._ticks = [self._ticks[0]._replace(make=self._navigator.estimate_maker())]
        self._go_back([self._ticks[0], self._tick_at(0)])

    def add(self, key: Key, rows: bytes) -> None:
        """Take the rows of one reading."""
        bisect.insort(self._rows, (key, rows))
        while len(self._ticks) > 1 and self._ticks[-1].stamp >= key[0]:
            self._undone.insert(0, self._ticks.pop().stamp)

    def smoothed(self, stamp: int, history: int) -> Estimate | None:
        """Go on to a stamp, and return the estimate at the last one that is the lag before it."""
        stamps, self._undone = self._undone, []
        if stamp > (stamps or [self._ticks[-1].stamp])[-1]:
            stamps.append(stamp)
        for each in stamps:
            self._ticks.append(self._tick_at(each))
        ticks = self._ticks
        chosen = bisect.bisect_right(ticks, stamp - self._lag, key=lambda tick: tick.stamp) - 1
        settled = bisect.bisect_left(ticks, stamp - history, key=lambda tick: tick.stamp) - 1
        self._ticks = ticks[max(0, min(chosen, settled)) :]
        del self._rows[: self._count_rows(self._ticks[0].stamp)]
        return self._go_back(ticks[chosen:]) if chosen >= 0 else None

    def _count_rows(self, stamp: int) -> int:
        return bisect.bisect_left(self._rows, ((stamp + 1,),))

    def _tick_at(self, stamp: int) -> _Tick:
        navigator, fold, last = self._navigator, self._fold, self._ticks[-1]
        track, system = navigator.track, navigator.track.system
        navigator.restore(last.checkpoint)
        fold.begin(*track.moments())
        due = self._rows[self._count_rows(last.stamp) : self._count_rows(stamp)]
        rows = np.frombuffer(bytearray().join(each for _, each in due)).reshape(
            -1, system.row_width
        )
        navigator.take(rows, np.empty((len(rows), system.record_width)), 0, len(rows), stamp)
        make = navigator.estimate_maker() if track.now.is_started else None
        moments, folded = track.moments(), fold.folded
        fold.before(*moments)
        parts = folded.mean, folded.covariance, folded.gain, *moments
        step = Steps(*(each[None].copy() for each in parts)) if last.make else None
        return _Tick(stamp, navigator.checkpoint(), make, step)

    def _go_back(self, ticks: list[_Tick]) -> Estimate | None:
        make, later = ticks[0].make, [tick.step for tick in ticks[1:]]
        if make is None or not later:
            return None
        steps = Steps(*map(np.concatenate, zip(*filter(None, later), strict=True)))
        mean, covariance = steps.predicted[-1].copy(), steps.offsets[-1].copy()
        smooth_to_start(self._navigator.track.system.space, steps, mean, covariance)
        return make(mean, covariance)
