"""Factors on fitted noise, where the best fit leaves the covariance too narrow."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.settings import SECOND
from kf_estimator.offline.tuning.scoring import Pass, Scorer

_MOST_LAGS = 300
_NOTABLE_FACTOR = 1.5
_COVERED, _COVERING_SIGMAS = 0.95, 1.96
_LASTING, _FEWEST_PAIRS = 2 * SECOND, 20
_NOTABLE_INFLATION, _MOST_INFLATION = 1.15, 4.0
_MOST_WITHOUT_DRIFT = 1.5  # more would slow the search for a start


def inflation(scorer: Scorer, result: Pass, *, was_widened: bool) -> tuple[float, str]:
    """Return a factor for all noise, and what it is to cover.

    A factor on all noise alike changes the covariance, and hardly the estimate.
    """
    # A filter with narrow noise follows errors that repeat. Only a widened one shows them in full.
    repeats = [each[2] for each in widenings(result, scorer.landmarks)] if was_widened else []
    lasting = min(max([_for_lasting_errors(scorer, result), *repeats]), _MOST_WITHOUT_DRIFT)
    factor, reason = max(
        (for_long_outages(scorer, result), "the errors after long outages"),
        (lasting, "the error that each landmark keeps"),
    )
    return (min(factor, _MOST_INFLATION), reason) if factor > _NOTABLE_INFLATION else (1.0, "")


def for_long_outages(scorer: Scorer, result: Pass) -> float:
    """Return their errors over what is expected. A drift shows in full only there."""
    factors = []
    for series in (each for each in result.series.values() if each.sensor in scorer.placing):
        horizons = scorer.slots[series.sensor].horizons
        is_long = horizons >= max(horizons.max() - 1, 1)
        scaled = np.abs(series.innovations / np.sqrt(series.variances))[is_long, :2]
        is_drifting = series.sensor in scorer.drifting
        # A few outages tell a size only roughly, which Student's t allows for.
        outages = max(len(set(scorer.slots[series.sensor].blocks[horizons == horizons.max()])), 4)
        # A receiver's two axes are alike, and range and bearing are not.
        for sizes in [scaled] if is_drifting else scaled.T:
            if (known := np.isfinite(sizes)).any():
                factor = float(np.quantile(sizes[known], _COVERED)) / _COVERING_SIGMAS
                if factor > _NOTABLE_INFLATION:
                    factor *= stdtrit(outages, (1 + _COVERED) / 2) / _COVERING_SIGMAS
                factors.append(factor if is_drifting else min(factor, _MOST_WITHOUT_DRIFT))
    return max(factors, default=1.0)


def _for_lasting_errors(scorer: Scorer, result: Pass) -> float:
    """An error that a landmark keeps for seconds averages only over the landmarks in view."""
    factors = []
    for series in result.series.values():
        seen = scorer.landmarks[series.sensor]
        if not seen[0] or "range" not in series.names:
            continue
        k = series.names.index("range")
        errors = series.innovations[: series.count, k]
        known = np.isfinite(errors)
        if not known.any() or not series.doubt[k] > 0:
            continue
        limit, sums = np.quantile(np.abs(errors[known]), 0.95), defaultdict(list)
        windows = np.array(scorer.stamps[series.sensor]) // _LASTING
        for place in np.flatnonzero(known).tolist():
            sums[windows[place], seen[place]].append(min(max(errors[place], -limit), limit))
        means = {key: sum(each) / len(each) for key, each in sums.items()}
        products = [m * means[w + 1, n] for (w, n), m in means.items() if (w + 1, n) in means]
        if len(products) > _FEWEST_PAIRS:
            # Less two standard errors, so that white noise gives nothing.
            lasting = np.mean(products) - 2 * np.std(products) / math.sqrt(len(products))
            in_view = len(means) / len({window for window, _ in means})
            # The position has taken up two of their errors, and the innovations show the rest.
            share = 2 / max(in_view - 2, 2)
            factors.append(math.sqrt(max(lasting, 0.0) * share) / series.doubt[k])
    return float(min(factors, default=1.0))


def widenings(
    result: Pass, landmarks: Mapping[str, Sequence[str]]
) -> Iterator[tuple[str, str, float]]:
    """Yield a sensor, a field, and the factor for its sigma.

    Errors repeat from one reading of a landmark to the next, as multipath does, and the filter
    takes each as new evidence. Noise that is wider by the long-run variance makes them count once.
    """
    for series in result.series.values():
        seen = np.array(landmarks[series.sensor])
        if not seen[0]:
            continue
        scaled = (series.innovations / np.sqrt(series.variances))[: series.count]
        scaled = np.clip(np.nan_to_num(scaled), -4, 4)
        for field, errors in zip(series.names, scaled.T, strict=True):
            factor = long_run_factor([errors[seen == name] for name in np.unique(seen)])
            wanting = factor * min(
                1.0, math.sqrt(errors @ errors / max(np.count_nonzero(errors), 1))
            )
            if factor > _NOTABLE_FACTOR and wanting > _NOTABLE_INFLATION:
                yield series.sensor, field, wanting


def long_run_factor(runs: Sequence[Array]) -> float:
    """Return √(1 + 2 Σ ρ), summed while the autocorrelation ρ is beyond chance."""
    power, total = sum(float(run @ run) for run in runs), 1.0
    chance = 2 / math.sqrt(sum(map(len, runs)))
    for lag in range(1, _MOST_LAGS + 1):
        product = sum(float(run[lag:] @ run[:-lag]) for run in runs)
        if product <= chance * power:
            break
        total += 2 * product / power
    return math.sqrt(total)
