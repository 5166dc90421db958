"""Timing two things side by side."""

import time
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    ours: float
    peer: str
    theirs: float
    unit: str
    target: str
    """"≥ n" for how many times faster we must be, "≤ n" for our share of the peer's cost."""

    def __str__(self):
        sign, limit = self.target.split()
        ratio = self.theirs / self.ours if sign == "≥" else self.ours / self.theirs
        is_met = ratio >= float(limit) if sign == "≥" else ratio <= float(limit)
        cells = self.work, f"{self.ours:.3g} {self.unit}", f"{self.peer}: {self.theirs:.3g}"
        verdict = self.target + ("" if is_met else ", **missed**")
        return f"| {' | '.join(cells)} | {ratio:.2f} | {verdict} |"


def best_times(contenders, rounds=7):
    """Return each function's least time. They take turns, so that noise hits all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, function in contenders.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def against_the_fastest(work, contenders, count, unit, target):
    times = best_times(contenders)
    factor = {"µs": 1e6, "ns": 1e9}[unit] / count
    ours = times.pop("ours")
    peer = min(times, key=times.get)
    return Row(work, ours * factor, peer, times[peer] * factor, unit, target)
