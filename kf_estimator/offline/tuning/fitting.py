"""Maximum a posteriori turns of the knobs, in few passes.

One pass for each knob gives the slope of every innovation and of its variance. The score of
that simple model is then minimised within a trust region, at no cost in passes. That converges in
a handful of rounds, where a general optimiser would take hundreds.
"""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from kf_estimator.config.schema import with_changes
from kf_estimator.core.arrays import Array
from kf_estimator.fusion.settings import Settings
from kf_estimator.offline.tuning.knobs import Knob, changes
from kf_estimator.offline.tuning.scoring import Pass, Scorer, loss_slopes, losses

_NUDGE = 0.15
_FIRST_REACH = 1.5
_LEAST_FACTOR = 0.02  # by which one round may expect a variance to shrink
_WORTH_A_ROUND = 1.0  # in log-likelihood
_WORTH_A_CHANGE = 1.5
_MOST_SCORED = 10_000  # readings of one sensor; more would only slow the simple model


class Scores(NamedTuple):
    """All scored innovations of a pass, side by side."""

    innovations: Array
    log_variances: Array


Passes = Callable[[list[Array]], list[Scores]]


class Fit:
    """`progress` is called after each pass."""

    def __init__(
        self,
        scorer: Scorer,
        settings: Settings,
        knobs: Sequence[Knob],
        first: Pass,
        progress: Callable[[], object],
    ) -> None:
        self._scorer, self._settings, self._knobs, self._progress = (
            scorer,
            settings,
            knobs,
            progress,
        )
        self._layout = first.series
        self._priors = np.array([knob.prior for knob in knobs])
        self._bounds = np.array([knob.bounds for knob in knobs])
        weights, held_out = [], []
        for series in first.series.values():
            stride, width = self._stride(series.sensor), int((~series.is_constant).sum())
            held_out.append(np.repeat(scorer.held_out[series.sensor][::stride], width))
            weights.append(np.full(len(held_out[-1]), stride * scorer.weight(series.sensor)))
        is_held_out, weight = np.concatenate(held_out), np.concatenate(weights)
        self._fitted, self._held_out = weight * ~is_held_out, weight * is_held_out
        self.start = self._flattened(first)

    def _stride(self, sensor: str) -> int:
        return -(-len(self._scorer.held_out[sensor]) // _MOST_SCORED)

    def _flattened(self, result: Pass) -> Scores:
        innovations, variances = [], []
        for name, first in self._layout.items():
            places = np.s_[:: self._stride(first.sensor), ~first.is_constant]
            series, unknown = result.series.get(name), np.full(first.innovations.shape, np.nan)
            innovations.append((series.innovations if series else unknown)[places].ravel())
            variances.append((series.variances if series else unknown)[places].ravel())
        return Scores(np.concatenate(innovations), np.log(np.concatenate(variances)))

    def scores(self, turns: Array) -> Scores:
        return self._flattened(
            self._scorer.run(with_changes(self._settings, changes(self._knobs, turns)))
        )

    def _gain(self, old: Scores, new: Scores, weights: Array) -> float:
        """Return by how much the log-likelihood rose, on the innovations that both have."""
        rise = losses(*old) - losses(*new)
        had, has = np.isfinite(losses(*old)), np.isfinite(losses(*new))
        if weights @ (had & ~has) > 0.2 * (weights @ had):
            return -np.inf  # it has lost its way, and with it the readings that would say so
        return float(weights @ np.nan_to_num(rise))

    def _surprise(self, turns: Array) -> float:
        return 0.5 * float(np.sum((turns / self._priors) ** 2))

    def held_out_gain(self, tuned: Settings) -> float:
        """Judge new settings as the robot will run them, with their gates."""
        old, new = (self._scorer.run(each, is_gated=True) for each in (self._settings, tuned))
        return self._gain(self._flattened(old), self._flattened(new), self._held_out)

    def run(self, rounds: int) -> Array:
        """Return the turns, of which those that the data cannot determine are zero."""
        every = np.ones(len(self._knobs), bool)
        with _workers(self) as run_all:

            def passes(candidates: list[Array]) -> list[Scores]:
                return [(self._progress(), each)[1] for each in run_all(candidates)]

            turns, scores = self._climb(np.zeros(len(every)), self.start, every, rounds, passes)
            kept, scores = self._without_undetermined(turns, scores, passes)
            if kept.any() and (kept != turns).any():  # the others may make up for those
                kept, scores = self._climb(kept, scores, kept != 0, 1, passes)
            return kept

    def _climb(
        self, turns: Array, scores: Scores, free: NDArray[np.bool_], rounds: int, passes: Passes
    ) -> tuple[Array, Scores]:
        reach, is_delay = _FIRST_REACH, np.array([knob.is_delay for knob in self._knobs])
        for _ in range(rounds):
            found = iter(passes(list(turns + _NUDGE * np.eye(len(turns))[free])))
            nudged = [next(found) if is_free else scores for is_free in free]
            far, near = (
                self._propose(turns, scores, nudged, np.where(free, r, 0.0))
                for r in (reach, reach / 3)
            )
            # Jitter in the stamps roughens the slopes, which makes the simple model's steps short.
            bolder = [turns + (far - turns) * factor for factor in (2 + is_delay, 1 + 5 * is_delay)]
            proposals = [far, near, *(np.clip(each, *self._bounds.T) for each in bolder)]
            tried = passes(proposals)
            gains = [
                self._gain(scores, each, self._fitted) + self._surprise(turns) - self._surprise(at)
                for at, each in zip(proposals, tried, strict=True)
            ]
            best = int(np.argmax(gains))
            if gains[best] > 0:
                turns, scores = proposals[best], tried[best]
            if gains[best] < _WORTH_A_ROUND and (gains[best] > 0 or reach < _FIRST_REACH):
                break
            reach = reach if gains[best] > 0 else reach / 4
        return turns, scores

    def _propose(self, turns: Array, scores: Scores, nudged: list[Scores], reach: Array) -> Array:
        used = (self._fitted > 0) & np.isfinite(losses(*scores))
        weights, (innovations, log_variances) = self._fitted[used], (each[used] for each in scores)
        shifts = np.nan_to_num([each.innovations[used] - innovations for each in nudged]) / _NUDGE
        growths = np.nan_to_num([each.log_variances[used] - log_variances for each in nudged])
        # A reading that changed places with another sensor's has a jump, which is no slope.
        limit = 20 * np.exp(log_variances / 2) + 20 * np.abs(innovations)
        shifts, growths = np.clip(shifts, -limit, limit), np.clip(growths, -0.6, 0.6)
        # A variance is a sum of squared sigmas, so one that is now too small to matter still shows
        # where it would. Other knobs are taken to act on its logarithm.
        is_sigma = np.array([[knob.is_sigma] for knob in self._knobs])
        shares = np.expm1(growths) / np.expm1(2 * _NUDGE) * is_sigma
        growths *= ~is_sigma / _NUDGE

        def cost(step: Array) -> tuple[float, Array]:
            factors = 1 + np.expm1(2 * step) @ shares
            is_sound = factors > _LEAST_FACTOR
            factors = np.maximum(factors, _LEAST_FACTOR)
            moved = innovations + step @ shifts, log_variances + step @ growths + np.log(factors)
            pull, stretch = (weights * each for each in loss_slopes(*moved))
            slope = shifts @ pull + growths @ stretch + (turns + step) / self._priors**2
            slope += 2 * np.exp(2 * step) * (shares @ (stretch * is_sound / factors))
            return weights @ losses(*moved) + self._surprise(turns + step), slope

        bounds = np.clip(self._bounds - turns[:, None], -reach[:, None], reach[:, None])
        return turns + minimize(cost, np.zeros(len(turns)), jac=True, bounds=bounds).x

    def _without_undetermined(
        self, turns: Array, scores: Scores, passes: Passes
    ) -> tuple[Array, Scores]:
        """Return to its start each knob that the data hardly miss."""
        singly = passes(list(turns * (1 - np.eye(len(turns)))))
        costs = np.array([-self._gain(scores, each, self._fitted) for each in singly])
        weak = sorted(np.flatnonzero(costs < _WORTH_A_CHANGE), key=costs.__getitem__)
        # Two knobs may each stand in for the other, so they are returned one by one.
        for index in (index for index in weak if turns[index]):
            fewer = np.where(np.arange(len(turns)) == index, 0.0, turns)
            (without,) = [singly[index]] if index == weak[0] else passes([fewer])
            if -self._gain(scores, without, self._fitted) < _WORTH_A_CHANGE:
                turns, scores = fewer, without
        return turns, scores


_fit: Fit


def _scores(turns: Array) -> Scores:
    return _fit.scores(turns)


def _leave_signals_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # else each collection walks the whole decoded bag, and copies its pages


@contextlib.contextmanager
def _workers(fit: Fit) -> Iterator[Callable[[list[Array]], Iterator[Scores]]]:
    """Fork, so that the workers have the decoded bag and the compiled code at no cost."""
    global _fit
    _fit = fit
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    if cores < 2:
        yield lambda candidates: map(_scores, candidates)
        return
    with multiprocessing.get_context("fork").Pool(
        min(cores, 8), _leave_signals_to_the_parent
    ) as pool:
        yield lambda candidates: pool.imap(_scores, candidates)
