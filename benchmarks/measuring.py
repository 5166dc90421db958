"""Timing two things side by side."""

import time
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    ours: float
    peer: str
    theirs: float
    unit: str

    def __str__(self):
        cells = self.work, f"{self.ours:.3g} {self.unit}", f"{self.peer}: {self.theirs:.3g}"
        return f"| {' | '.join(cells)} | {self.ours / self.theirs:.3g} |"


def best_times(contenders, rounds=7):
    """Return each function's least time. They take turns, so that noise hits all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, function in contenders.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def against_the_fastest(work, contenders, count, unit):
    times = best_times(contenders)
    factor = {"µs": 1e6, "ns": 1e9}[unit] / count
    ours = times.pop("ours")
    peer = min(times, key=times.get)
    return Row(work, ours * factor, peer, times[peer] * factor, unit)
