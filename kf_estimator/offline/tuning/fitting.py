"""Maximum a posteriori turns of the knobs, in few passes.

One pass for each knob gives the slope of every innovation and of its variance. The score of
that simple model is then minimised within a trust region, at no cost in passes, and the slopes
serve for a few steps. That takes some tens of passes, where a general optimiser takes hundreds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from kf_estimator.config.schema import with_changes
from kf_estimator.core.arrays import Array
from kf_estimator.fusion.settings import Settings
from kf_estimator.offline.tuning.knobs import Kind, Knob, changes
from kf_estimator.offline.tuning.scoring import Pass, Scorer, loss_slopes, losses
from kf_estimator.offline.tuning.workers import Passes

_LEAST_FACTOR = 0.02  # by which one step may expect a variance to shrink
_WORTH_A_STEP, _WORTH_A_ROUND = 0.5, 3.0  # in log-likelihood
_ROUGHNESS = 2.0
_STEPS_PER_ROUND = 3
_MOST_SCORED = 3000  # readings of one sensor; more would only slow the simple model


class Scores(NamedTuple):
    """All fitted innovations of a pass, side by side."""

    innovations: Array
    log_variances: Array


class _Slopes(NamedTuple):
    """By knob and innovation."""

    shifts: Array
    growths: Array
    shares: Array
    """Of the variance, for a knob that is a sigma."""


class Fit:
    def __init__(
        self, scorer: Scorer, settings: Settings, knobs: Sequence[Knob], first: Pass, passes: Passes
    ) -> None:
        self._settings, self._knobs, self._passes = settings, knobs, passes
        self._priors, self._bounds, self._nudges, self._reaches = (
            np.array([getattr(knob, name) for knob in knobs])
            for name in ("prior", "bounds", "nudge", "reach")
        )
        self._placing = scorer.placing
        self._is_delay = np.array([knob.is_delay for knob in knobs])
        self._layout, weights, tails = {}, [], []
        for name, series in first.series.items():
            slots, stride = scorer.slots[series.sensor], -(-series.count // _MOST_SCORED)
            is_probe = slots.horizons > 0
            is_kept = is_probe | (np.arange(len(is_probe)) % stride == 0)
            rows = np.flatnonzero(is_kept & ~slots.is_held_out)
            self._layout[name] = np.ix_(rows, np.flatnonzero(~series.is_constant))
            weight = (slots.weights * np.where(is_probe, 1, stride))[rows]
            weights.append(np.repeat(weight, (~series.is_constant).sum()))
            tails.append(np.full(len(weights[-1]), slots.tail))
        self._weights, self._tails = np.concatenate(weights), np.concatenate(tails)
        self._turns, self._scores = np.zeros(len(knobs)), self._flattened(first)
        self._slopes = _Slopes(*np.zeros((3, len(knobs), len(self._weights))))

    def _flattened(self, result: Pass) -> Scores:
        parts = [
            np.array([series.innovations[places].ravel(), series.variances[places].ravel()])
            if (series := result.series.get(name))
            else np.full((2, places[0].size * places[1].size), np.nan)
            for name, places in self._layout.items()
        ]
        innovations, variances = np.concatenate(parts, axis=1)
        return Scores(innovations, np.log(variances))

    def _tried(self, candidates: Sequence[Array]) -> list[Scores]:
        settings = [with_changes(self._settings, changes(self._knobs, at)) for at in candidates]
        return list(map(self._flattened, self._passes(settings)))

    def _gain(self, turns: Array, scores: Scores) -> float:
        """Return by how much the posterior rises, on the innovations that both have."""
        old, new = losses(*self._scores, self._tails), losses(*scores, self._tails)
        had, has = np.isfinite(old), np.isfinite(new)
        if self._weights @ (had & ~has) > 0.2 * (self._weights @ had):
            return -np.inf  # it has lost its way, and with it the readings that would say so
        rise = float(self._weights @ np.where(had & has, old - new, 0.0))
        return rise + self._surprise(self._turns) - self._surprise(turns)

    def _surprise(self, turns: Array) -> float:
        return 0.5 * float(np.sum((turns / self._priors) ** 2))

    def run(self, rounds: int, worth: float, *, frees_confounded: bool = False) -> Array:
        """Go on from the present turns, and return the new ones.

        Those that gain less than `worth` in log-likelihood are zero.
        """
        free = np.array([knob.is_confounded == frees_confounded for knob in self._knobs])
        free |= [knob.kind is Kind.DRIFT and not knob.is_confounded for knob in self._knobs]
        for k, knob in enumerate(self._knobs):
            if knob.is_confounded and knob.falls_freely:
                free[k], self._bounds[k, 1] = True, knob.bounds[1] * frees_confounded
        for _ in range(rounds):
            self._measure_slopes(free)
            free &= self._is_felt()
            if not free.any() or self._climb(free) < _WORTH_A_ROUND:
                break
        self._return_undetermined(worth)
        self._return_weak_delays(worth)
        return self._turns

    def _measure_slopes(self, free: NDArray[np.bool_]) -> None:
        innovations, log_variances = self._scores
        # A reading that changed places with another sensor's has a jump, which is no slope.
        limit = np.nan_to_num(3 * np.exp(log_variances / 2) + 3 * np.abs(innovations))
        nudged = self._tried(list(self._turns + np.diag(self._nudges)[free]))
        for k, scores in zip(np.flatnonzero(free).tolist(), nudged, strict=True):
            shift = np.clip(np.nan_to_num(scores.innovations - innovations), -limit, limit)
            growth = np.clip(np.nan_to_num(scores.log_variances - log_variances), -0.6, 0.6)
            self._slopes.shifts[k] = shift / self._nudges[k]
            # A variance is a sum of squared sigmas, so one that is now too small to matter still
            # shows where it would. Other knobs are taken to act on its logarithm.
            if self._knobs[k].is_sigma:
                self._slopes.shares[k] = np.expm1(growth) / np.expm1(2 * self._nudges[k])
            elif not (self._is_delay[k] and self._knobs[k].sensor in self._placing):
                self._slopes.growths[k] = growth / self._nudges[k]

    def _is_felt(self) -> NDArray[np.bool_]:
        """Say of each knob whether a whole reach of it could show in the score."""
        shifts, growths, shares = self._slopes
        precisions = np.nan_to_num(np.exp(-self._scores.log_variances))
        stretches = np.log1p(np.abs(shares) * np.expm1(2 * self._reaches[:, None] * (shares != 0)))
        moves = (shifts**2 * precisions + growths**2 / 2) * self._reaches[:, None] ** 2
        return np.asarray((moves + stretches**2 / 2) @ self._weights > _WORTH_A_STEP)

    def _climb(self, free: NDArray[np.bool_]) -> float:
        """Step while the slopes serve, and return the gain."""
        total, reach = 0.0, self._reaches * free
        for _ in range(_STEPS_PER_ROUND):
            step, promise = self._propose(reach)
            if promise < _WORTH_A_STEP:
                break
            # Jitter in the stamps roughens the slopes, which makes the simple model's steps short.
            steps = [step, step * np.where(self._is_delay, 2.5, 0.4)]
            proposals = [np.clip(self._turns + each, *self._bounds.T) for each in steps]
            tried = self._tried(proposals)
            gains = list(map(self._gain, proposals, tried))
            best = int(np.argmax(gains))
            if gains[best] > 0:
                self._move(proposals[best], tried[best])
                total += gains[best]
            if gains[best] < _WORTH_A_STEP:
                if total > _WORTH_A_ROUND:
                    break
                reach = np.minimum(reach, np.abs(step)) / 4
        return total

    def _move(self, turns: Array, scores: Scores) -> None:
        shares = self._slopes.shares
        grown = np.expm1(2 * np.clip(turns - self._turns, -5, 5))
        shares *= (1 + grown[:, None]) / np.maximum(1 + grown @ shares, _LEAST_FACTOR)
        np.clip(shares, -1.0, 1.0, out=shares)
        self._turns, self._scores = turns, scores

    def _simple_model(self) -> Callable[[Array], tuple[float, Array]]:
        """Return the cost of a step from the present turns, with its slope."""
        used = np.isfinite(np.add(*self._scores))
        tails = self._tails[used]
        weights, (innovations, log_variances) = self._weights[used], (s[used] for s in self._scores)
        shifts, growths, shares = (each[:, used] for each in self._slopes)
        is_sigma = np.array([knob.is_sigma for knob in self._knobs])

        def cost(step: Array) -> tuple[float, Array]:
            grown = np.expm1(2 * step * is_sigma)
            factors = 1 + grown @ shares
            is_sound = factors > _LEAST_FACTOR
            factors = np.maximum(factors, _LEAST_FACTOR)
            moved = innovations + step @ shifts, log_variances + step @ growths + np.log(factors)
            pull, stretch = (weights * each for each in loss_slopes(*moved, tails))
            slope = shifts @ pull + growths @ stretch + (self._turns + step) / self._priors**2
            slope += 2 * (1 + grown) * (shares @ (stretch * is_sound / factors))
            loss = float(weights @ losses(*moved, tails))
            return loss + self._surprise(self._turns + step), slope

        return cost

    def _propose(self, reach: Array) -> tuple[Array, float]:
        """Return the simple model's best step, and what it promises."""
        cost, zero = self._simple_model(), np.zeros(len(reach))
        bounds = np.clip(self._bounds - self._turns[:, None], -reach[:, None], reach[:, None])
        best = minimize(cost, zero, jac=True, bounds=bounds, options={"maxiter": 30, "ftol": 1e-6})
        return best.x, cost(zero)[0] - best.fun

    def _return_weak_delays(self, worth: float) -> None:
        """The order of readings makes the score rough in a delay, so each is tested by a pass."""
        moved = np.flatnonzero(self._is_delay & (self._turns != 0))
        for k in sorted(moved.tolist(), key=lambda k: abs(self._turns[k])):
            without = np.where(np.arange(len(self._turns)) == k, 0.0, self._turns)
            (scores,) = self._tried([without])
            if self._gain(without, scores) > -_ROUGHNESS * worth:
                self._move(without, scores)

    def _return_undetermined(self, worth: float) -> None:
        """Return to its start each knob that the data hardly miss."""
        cost, turns, back = self._simple_model(), self._turns, np.zeros(len(self._turns))
        steps = -np.diag(turns)

        def loss(step: Array) -> float:
            return cost(step)[0] - self._surprise(turns + step)

        # Two knobs may each stand in for the other, so they are returned one by one.
        for k in sorted(np.flatnonzero(turns), key=lambda k: loss(steps[k])):
            if loss(back + steps[k]) - loss(back) < worth:
                back = back + steps[k]
        # The simple model holds only nearby, so far returns get no allowance for each knob.
        near = back * (np.abs(back) < 1)
        for each in [back, near] if (near != back).any() else [near]:
            if each.any():
                (scores,) = self._tried([turns + each])
                count = np.count_nonzero(each) if each is near else 1
                if self._gain(turns + each, scores) > -worth * count:
                    self._move(turns + each, scores)
                    return
