"""A trajectory against a truth: the error, and whether the covariance admits to it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.core.consistency import nees
from kf_estimator.files import InputError
from kf_estimator.offline.report.log import RunLog

WARM_UP_SHARE = 0.1
ELLIPSE_NEES = -2 * math.log(0.05)  # the 95 % quantile of chi-square, at two degrees of freedom


@dataclass(frozen=True)
class Comparison:
    """At the truth's stamps; NEES is of the horizontal position."""

    truth: Array
    errors: Array
    nees: Array
    is_scored: Array

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(np.sum(self.errors[self.is_scored > 0] ** 2, axis=1))))

    @property
    def share_inside(self) -> float:
        return float(np.mean(self.nees[self.is_scored > 0] <= ELLIPSE_NEES))

    def __str__(self) -> str:
        kind = "horizontal" if self.errors.shape[1] == 2 else "3-D"
        return (
            f"{kind} error after the first tenth: {self.rmse:.3g} m RMS;"
            f" inside the 95 % ellipse: {100 * self.share_inside:.0f} %"
        )


def compare(log: RunLog, truth: Array) -> Comparison:
    rows, axes = log.states.rows, 3 if "pz" in log.names else 2
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    start = truth[0, 0] + WARM_UP_SHARE * (truth[-1, 0] - truth[0, 0])
    inside = truth[(truth[:, 0] >= rows[0, 0]) & (truth[:, 0] <= rows[-1, 0])]
    if not (inside[:, 0] >= start).any():
        raise InputError(
            f"--truth: its times, {truth[0, 0]:.0f} to {truth[-1, 0]:.0f} s, miss the estimate's,"
            f" {rows[0, 0]:.0f} to {rows[-1, 0]:.0f} s; they must be seconds on the same clock"
        )
    estimates = np.transpose(
        [np.interp(inside[:, 0], rows[:, 0], rows[:, 1 + i]) for i in range(axes)]
    )
    errors = estimates - inside[:, 1 : 1 + axes]
    spreads = rows[np.searchsorted(rows[:, 0], inside[:, 0]), -9:].reshape(-1, 3, 3)[:, :2, :2]
    values = nees(errors[:, :2], np.zeros(2), spreads + 1e-15 * np.eye(2))
    return Comparison(inside, errors, values, 1.0 * (inside[:, 0] >= start))
