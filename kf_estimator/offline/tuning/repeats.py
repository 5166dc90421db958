"""Errors that repeat from one reading of a landmark to the next, as multipath does.

The filter takes each reading as new evidence, and so grows too sure. Noise that is wider by the
error's long-run variance makes the repeats count once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.offline.tuning.scoring import Pass

_MOST_LAGS = 50
_NOTABLE_FACTOR = 1.5


def widenings(
    result: Pass, landmarks: Mapping[str, Sequence[str]]
) -> Iterator[tuple[str, str, float]]:
    """Yield a sensor, a field, and the factor for its sigma."""
    for series in result.series.values():
        seen = np.array(landmarks[series.sensor])
        if not seen[0]:
            continue
        scaled = np.clip(np.nan_to_num(series.innovations / np.sqrt(series.variances)), -4, 4)
        for field, errors in zip(series.names, scaled.T, strict=True):
            factor = long_run_factor([errors[seen == name] for name in np.unique(seen)])
            if factor > _NOTABLE_FACTOR:
                yield series.sensor, field, factor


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
