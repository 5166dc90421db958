"""What filters report."""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from kf_estimator.core.arrays import Array

# The head of an update's record; the innovation and its covariance follow.
NIS, LOG_LIKELIHOOD, WEIGHT, DEGREES_OF_FREEDOM, INNOVATION = range(5)

Belief = tuple[int, int, int, bool]
"""A mean's size, a covariance's, how many numbers they are, and whether that is a factor."""


class Update:
    """What one measurement of m components showed. Gating, health and tuning all live off it."""

    __slots__ = ("_belief", "_length", "_numbers")

    def __init__(self, record: Array, length: int = 0, belief: Belief | None = None) -> None:
        # With a `belief`, the record's `length` is followed by the gain and the prediction.
        self._numbers, self._length, self._belief = record, length, belief

    def __repr__(self) -> str:
        return f"Update(innovation={self.innovation}, nis={self.nis:.3g}, weight={self.weight:.3g})"

    @property
    def record(self) -> Array:
        return self._numbers[: self._length] if self._belief else self._numbers

    @property
    def innovation(self) -> Array:
        """Measured less predicted (m,); NaN where a component was missing."""
        return self._numbers[INNOVATION : INNOVATION + _size(len(self.record))]

    @property
    def innovation_covariance(self) -> Array:
        """S, shaped (m, m)."""
        size = _size(len(self.record))
        return self.record[INNOVATION + size :].reshape(size, size)

    @property
    def nis(self) -> float:
        """The normalised innovation squared."""
        return self._numbers.item(NIS)

    @property
    def degrees_of_freedom(self) -> int:
        """How many components counted."""
        return int(self._numbers.item(DEGREES_OF_FREEDOM))

    @property
    def log_likelihood(self) -> float:
        """The natural logarithm of the measurement's density."""
        return self._numbers.item(LOG_LIKELIHOOD)

    @property
    def weight(self) -> float:
        """1 for full trust, less under a heavy tail, 0 if the gate rejected the measurement."""
        return self._numbers.item(WEIGHT)

    @property
    def accepted(self) -> bool:
        """Whether it passed the gate."""
        return self._numbers.item(WEIGHT) > 0

    @property
    def gain(self) -> Array:
        """K, shaped (n, m), from a Kalman filter's `update`. It is zero for what was not fused."""
        states, size = self._kept("gain")[1], _size(self._length)
        if not self.accepted:
            return np.zeros((states, size))
        return self._numbers[self._length :][: size * states].reshape(size, states).T

    @property
    def predicted_mean(self) -> Array:
        """The mean (n,) before a Kalman filter's `update`."""
        size, _, count, _ = self._kept("predicted_mean")
        return self._numbers[-count:][:size]

    @property
    def predicted_covariance(self) -> Array:
        """The covariance (n, n) before a Kalman filter's `update`."""
        _, states, _, is_factored = self._kept("predicted_covariance")
        spread = self._numbers[-states * states :].reshape(states, states)
        return spread.T @ spread if is_factored else spread

    def _kept(self, name: str) -> Belief:
        if self._belief is None:
            raise AttributeError(
                f"{name} comes only from a Kalman filter's update; for the moments of a sequence,"
                " run with keep_predictions=True"
            )
        return self._belief


@dataclass(frozen=True)
class Trajectory:
    """A whole sequence of N estimates of n states; row k belongs to measurement k.

    Attributes:
        names: of the states.
        times: (N,), in seconds.
        means: (N, n).
        covariances: (N, n, n).
        lag_one_covariances: (N, n, n), from `smooth` without a lag. Row k is the covariance of
            state k with the state one prediction before.
        predicted_means, predicted_covariances: the filter's moments before each row's updates,
            from `smooth`, or from `run` with `keep_predictions`.
        mode_probabilities: (N, modes), from an `InteractingMultipleModel`.
    """

    names: tuple[str, ...]
    times: Array
    means: Array
    covariances: Array
    records: Array
    lag_one_covariances: Array | None = None
    predicted_means: Array | None = None
    predicted_covariances: Array | None = None
    mode_probabilities: Array | None = None
    record_sizes: tuple[int, ...] = ()

    def _by_sensor(self) -> list[Array]:
        ends = itertools.accumulate(self.record_sizes or self.records.shape[1:], initial=0)
        return [self.records[:, start:end] for start, end in itertools.pairwise(ends)]

    def of_sensor(self, sensor: int) -> Trajectory:
        """Return the same estimates with the updates of one sensor, by its place in the list."""
        return dataclasses.replace(self, records=self._by_sensor()[sensor], record_sizes=())

    def update(self, row: int) -> Update:
        """Return what a row's measurement showed. Of several sensors, first take `of_sensor`."""
        if len(self.record_sizes) > 1:
            raise ValueError("each sensor has an update of its own: use of_sensor(k).update(row)")
        return Update(self.records[row])

    @property
    def innovations(self) -> Array:
        """(N, m), with the sensors side by side."""
        parts = (each[:, INNOVATION:][:, : _size(each.shape[1])] for each in self._by_sensor())
        return np.hstack(list(parts))

    @property
    def nis(self) -> Array:
        """(N,), summed over the sensors."""
        return np.sum([each[:, NIS] for each in self._by_sensor()], axis=0)

    @property
    def log_likelihood(self) -> float:
        """Of all the measurements."""
        return float(sum(each[:, LOG_LIKELIHOOD].sum() for each in self._by_sensor()))


def _size(record_length: int) -> int:
    return math.isqrt(record_length - INNOVATION)  # m² ≤ m + m² < (m + 1)²
