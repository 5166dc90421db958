"""Whether one pass predicts better than another, by more than its blocks of time scatter."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.offline.tuning.scoring import Pass, Scorer, Series, Slots, losses

_LEAST_GAIN = 2.0  # in log-likelihood
_OVERWHELMING = 15.0  # times its scatter
_LEAST_HARM, _CHANCE_HARM, _CLEAR_HARM = 0.03, 0.1, 0.15  # as shares of the error
_MOST_LOST = 0.2  # of the predictions; a filter that has lost its way makes none
_OUTLIERS = 0.02
_FEWEST_BLOCKS = 3


class Change(NamedTuple):
    size: float
    scatter: float
    """Its standard error."""


class Verdict(NamedTuple):
    gain: Change
    """In log-likelihood, of the readings that were held out of the fit."""
    whole_gain: Change
    """The same, of all readings."""
    rises: dict[int, Change]
    """By horizon, the logarithm of the factor on the RMS error in outages."""
    overall_rise: Change
    """Their mean."""
    lost: float
    """The share of the predictions that are no longer made."""
    excused: frozenset[int]
    """The short horizons at which a drifting sensor is predicted with a higher likelihood.

    Following the drift gives the smallest error there, so a larger one is no harm.
    """

    @property
    def does_harm(self) -> bool:
        # Even the true settings may miss a few outages by some percent more than wrong ones.
        is_plain_gain = self.gain.size > _OVERWHELMING * self.gain.scatter > 0
        least = _CHANCE_HARM if is_plain_gain else _LEAST_HARM
        rises = (rise for horizon, rise in self.rises.items() if horizon not in self.excused)
        return self.lost > _MOST_LOST or any(size > max(scatter, least) for size, scatter in rises)

    @property
    def does_clear_harm(self) -> bool:
        """For a change that has a reason of its own: the longest outages must not refute it."""
        longest = [*self.rises.values()][-2:]
        is_refuted = any(size > max(2 * scatter, _CLEAR_HARM) for size, scatter in longest)
        return is_refuted or self.lost > 2.5 * _MOST_LOST

    @property
    def helps_long_outages(self) -> bool:
        longest = [*self.rises.values()][-1:]
        return not self.does_harm and any(
            -rise.size > 2 * max(rise.scatter, _LEAST_HARM) for rise in longest
        )

    @property
    def is_borne_out(self) -> bool:
        return not self.does_harm and self.gain.size > max(_LEAST_GAIN, self.gain.scatter)


def _pairs(scorer: Scorer, old: Pass, new: Pass) -> Iterator[tuple[Series, Slots, Array]]:
    """Yield, for each field that both predict, innovations and variances by old and new."""
    for name, before in old.series.items():
        after = new.series.get(name)
        if after is None and before.sensor in scorer.placing:  # it never found itself
            after = dataclasses.replace(before, innovations=np.nan * before.innovations)
        for k, field in enumerate(before.names):
            if after is not None and field in after.names and not before.is_constant[k]:
                j = after.names.index(field)
                innovations = before.innovations[:, k], after.innovations[:, j]
                variances = before.variances[:, k], after.variances[:, j]
                yield before, scorer.slots[before.sensor], np.array([innovations, variances])


def _summed(blocks: Indices, values: Array, count: int) -> Array:
    return np.bincount(blocks, values, count).astype(float)


def _total(by_block: Array) -> Change:
    present = by_block[by_block != 0]
    scatter = math.sqrt(len(present)) * float(present.std(ddof=1)) if len(present) > 1 else 0.0
    return Change(float(present.sum()), scatter)


def compare(scorer: Scorer, old: Pass, new: Pass) -> Verdict:
    """Judge on the fields that both passes have.

    Harm is sought in all outages, since a rise even where the fit was made speaks against it.
    """
    count = 1 + max(int(slots.blocks.max()) for slots in scorer.slots.values())
    gains, had, lost = np.zeros((2, count)), 0.0, 0.0
    squares: dict[int, Array] = {}
    likelier: dict[int, Array] = {}
    for series, slots, (innovations, variances) in _pairs(scorer, old, new):
        before, after = losses(innovations, np.log(variances), slots.tail)
        is_known = np.isfinite(before) & np.isfinite(after)
        if series.sensor in scorer.placing or not scorer.placing:
            had += slots.weights @ np.isfinite(before)
            lost += slots.weights @ (np.isfinite(before) & ~is_known)
        gained = slots.weights * (before - after)
        for total, used in zip(gains, (is_known & slots.is_held_out, is_known), strict=True):
            total += _summed(slots.blocks[used], gained[used], count)
        for horizon in np.unique(slots.horizons[is_known & (slots.horizons > 0)]).tolist():
            used = is_known & (slots.horizons == horizon)
            sizes = innovations[:, used] ** 2
            sizes = np.minimum(sizes, np.quantile(sizes, 1 - _OUTLIERS, axis=1, keepdims=True))
            # Fields of any unit count alike.
            sizes *= slots.weights[used] / max(math.sqrt(sizes.mean(axis=1).prod()), 1e-30)
            by_block = np.array([_summed(slots.blocks[used], each, count) for each in sizes])
            squares[horizon] = squares.get(horizon, 0.0) + by_block
            if series.sensor in scorer.drifting:
                rise = _summed(slots.blocks[used], gained[used], count)
                likelier[horizon] = likelier.get(horizon, 0.0) + rise
    lost = float(lost / had) if had else float(any(old.series) and not new.series)
    is_lost = lost > _MOST_LOST
    gain, whole_gain = (Change(-math.inf, 0.0) if is_lost else _total(each) for each in gains)
    # Each block's part in the logarithm of the ratio, to first order.
    parts = {
        horizon: (0.5 * math.log(b.sum() / a.sum()), 0.5 * (b / b.sum() - a / a.sum()))
        for horizon, (a, b) in sorted(squares.items())
        if min(np.count_nonzero(a), np.count_nonzero(b)) >= _FEWEST_BLOCKS
    }
    rises = {h: Change(size, _total(each).scatter) for h, (size, each) in parts.items()}
    overall = Change(math.inf if is_lost else 0.0, 0.0)
    if parts and not is_lost:
        sizes, by_block = (np.mean(each, axis=0) for each in zip(*parts.values(), strict=True))
        overall = Change(float(sizes), _total(by_block).scatter)
    short = {h: _total(each) for h, each in likelier.items() if h < max(rises, default=0)}
    excused = frozenset(h for h, change in short.items() if change.size > change.scatter)
    return Verdict(gain, whole_gain, rises, overall, lost, excused)
