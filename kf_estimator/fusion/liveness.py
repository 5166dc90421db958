"""Which sensors are still heard from."""

from __future__ import annotations

from typing import NamedTuple

from kf_estimator.fusion.settings import SECOND

NEVER = 2**63 - 1

_PERIODS_UNTIL_STALE = 5
_FIRST_PERIOD = 0.6  # assumed until a second reading comes; generous, for sensors at 1 Hz


class _Heard(NamedTuple):
    stamp: int
    period: float
    deadline: int
    readings: int


class Liveness:
    def __init__(self) -> None:
        self._heard: dict[str, _Heard] = {}
        self.stale: frozenset[str] = frozenset()
        self.next_deadline = NEVER
        """No sensor goes stale before this."""

    def copy(self) -> Liveness:
        twin = object.__new__(Liveness)
        twin._heard, twin.stale = self._heard.copy(), self.stale
        twin.next_deadline = self.next_deadline
        return twin

    def hear(self, name: str, stamp: int, timeout: float, is_periodic: bool = True) -> None:
        last = self._heard.get(name)
        period, readings = _FIRST_PERIOD, 1
        if last is not None:
            interval, period, readings = (stamp - last.stamp) / SECOND, last.period, last.readings
            if interval > 0:  # one long gap must not pass for the rate
                period += (min(interval, 4 * period) - period) / min(readings, 5)
                readings += 1
        wait = max(timeout, _PERIODS_UNTIL_STALE * period) if is_periodic else timeout
        deadline = stamp + int(wait * SECOND)
        self._heard[name] = _Heard(stamp, period, deadline, readings)
        if deadline < self.next_deadline:
            self.next_deadline = deadline
        if name in self.stale:
            self.stale -= {name}

    def expire(self, stamp: int) -> list[str]:
        """Mark and return the sensors whose deadline has come."""
        expired = [name for name in self.live() if self._heard[name].deadline <= stamp]
        self.stale = self.stale.union(expired)
        self.next_deadline = min(
            (self._heard[name].deadline for name in self.live()), default=NEVER
        )
        return expired

    def live(self) -> list[str]:
        return [name for name in self._heard if name not in self.stale]

    def period(self, name: str) -> float:
        last = self._heard.get(name)
        return _FIRST_PERIOD if last is None else last.period

    def deadline(self, name: str) -> int:
        last = self._heard.get(name)
        return NEVER if last is None else last.deadline
