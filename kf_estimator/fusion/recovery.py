"""The guarded way back: when to believe a sensor that the gate keeps rejecting."""

from __future__ import annotations

import math
from typing import NamedTuple

_LEAST_COUNT = 5
_MEMORY = 0.8


class Streak(NamedTuple):
    """A run of mostly rejected readings that agree with each other."""

    since: int
    length: int
    share: float
    innovation: tuple[float, ...]

    def outlasts(self, stamp: int, patience: int) -> bool:
        return stamp - self.since >= patience and self.length >= _LEAST_COUNT and self.share > 0.6


def after_acceptance(streak: Streak) -> Streak | None:
    """One reading may pass by chance, as a beacon that is as far away from the true place."""
    share = _MEMORY * streak.share
    return streak._replace(share=share) if share > 0.25 else None


def after_rejection(streak: Streak | None, stamp: int, innovation: tuple[float, ...]) -> Streak:
    """A filter that is off sees much the same error each time; a sensor's burst scatters.

    An empty innovation agrees with any, for readings that cannot be compared.
    """
    if streak is None or math.dist(innovation, streak.innovation) > 0.5 * math.hypot(*innovation):
        return Streak(stamp, 1, 0.5, innovation)
    return Streak(streak.since, streak.length + 1, _MEMORY * streak.share + 1 - _MEMORY, innovation)
