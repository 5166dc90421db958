"""Shedding input under overload, so that the output keeps its rate."""

from __future__ import annotations

from collections import deque
from typing import TypeVar

Item = TypeVar("Item")

_BUSY_SHARE = 0.7
# On a core that is shared, a long cycle would else be followed by a still longer one.
_LONGEST_CYCLE = 0.2  # seconds
_CYCLES_REMEMBERED = 6


def thinned(batches: list[list[Item]], allowance: int) -> list[list[Item]]:
    """Thin the busiest sensors evenly. Slow ones stay whole, and each keeps its newest."""
    if sum(map(len, batches)) <= allowance:
        return batches
    most, left = 1, allowance
    for index, size in enumerate(sorted(map(len, batches))):
        most = max(1, left // (len(batches) - index))
        if size > most:
            break
        left -= size
    return [
        batch
        if len(batch) <= most
        else [batch[(k + 1) * len(batch) // most - 1] for k in range(most)]
        for batch in batches
    ]


class Budget:
    """Learns what a message costs, and so how many fit in the time that has passed.

    The dearest of the recent cycles does not count, since one stall is no overload.
    """

    def __init__(self) -> None:
        self._cycles: deque[tuple[float, int]] = deque(maxlen=_CYCLES_REMEMBERED)

    def spend(self, seconds: float, messages: int) -> None:
        if messages:
            self._cycles.append((seconds, messages))

    def allowance(self, seconds: float) -> int:
        usual = sorted(self._cycles, key=lambda cycle: cycle[0] / cycle[1])[:-1]
        spent, messages = sum(cycle[0] for cycle in usual), sum(cycle[1] for cycle in usual)
        if spent <= 0:
            return 2**31
        return int(_BUSY_SHARE * min(seconds, _LONGEST_CYCLE) * messages / spent)
