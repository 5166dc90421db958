"""What filters report."""

from __future__ import annotations

import math
from dataclasses import dataclass

from kf_estimator.core.arrays import Array

# The head of an update's record; the innovation and its covariance follow.
NIS, LOG_LIKELIHOOD, WEIGHT, DEGREES_OF_FREEDOM, INNOVATION = range(5)


class Update:
    """What one measurement showed. Gating, health and tuning all live off this record."""

    __slots__ = ("record",)

    def __init__(self, record: Array) -> None:
        self.record = record

    def __repr__(self) -> str:
        return f"Update(innovation={self.innovation}, nis={self.nis:.3g}, weight={self.weight:.3g})"

    @property
    def innovation(self) -> Array:
        """Measured less predicted; NaN where a component was missing."""
        return self.record[INNOVATION : INNOVATION + _size(len(self.record))]

    @property
    def innovation_covariance(self) -> Array:
        size = _size(len(self.record))
        return self.record[INNOVATION + size :].reshape(size, size)

    @property
    def nis(self) -> float:
        """The normalised innovation squared."""
        return self.record.item(NIS)

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.record.item(DEGREES_OF_FREEDOM))

    @property
    def log_likelihood(self) -> float:
        return self.record.item(LOG_LIKELIHOOD)

    @property
    def weight(self) -> float:
        """1 for full trust, less under a heavy tail, 0 if the gate rejected the measurement."""
        return self.record.item(WEIGHT)

    @property
    def accepted(self) -> bool:
        return self.record.item(WEIGHT) > 0


@dataclass(frozen=True)
class Trajectory:
    """A whole sequence of estimates; row k belongs to measurement k."""

    names: tuple[str, ...]
    times: Array
    means: Array
    covariances: Array
    records: Array
    lag_one_covariances: Array | None = None
    """From a smoother: row k is the covariance of state k with the state one prediction before."""

    def update(self, row: int) -> Update:
        return Update(self.records[row])

    @property
    def innovations(self) -> Array:
        return self.records[:, INNOVATION : INNOVATION + _size(self.records.shape[1])]

    @property
    def nis(self) -> Array:
        return self.records[:, NIS]

    @property
    def log_likelihood(self) -> float:
        """Of all the measurements."""
        return float(self.records[:, LOG_LIKELIHOOD].sum())


def _size(record_length: int) -> int:
    return math.isqrt(record_length - INNOVATION)  # m² ≤ m + m² < (m + 1)²
