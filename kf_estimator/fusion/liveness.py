"""Which sensors are still heard from."""

from __future__ import annotations

from typing import Final

from kf_estimator.fusion.settings import SECOND

NEVER = 2**63 - 1

_PERIODS_UNTIL_STALE = _READINGS_AVERAGED = 5
# What is kept of a sensor: its last stamp, its period, its deadline and a count of readings.
# A named tuple would cost a tenth of a reading's whole time.
_PERIOD: Final = 1
_DEADLINE: Final = 2
_FIRST_PERIOD = 0.6  # assumed until a second reading comes; generous, for sensors at 1 Hz


class Liveness:
    def __init__(self) -> None:
        self._heard: dict[str, tuple[int, float, int, int]] = {}
        self.stale: frozenset[str] = frozenset()
        self.next_deadline = NEVER
        """No sensor goes stale before this."""

    def copy(self) -> Liveness:
        twin = object.__new__(Liveness)
        twin._heard, twin.stale = self._heard.copy(), self.stale
        twin.next_deadline = self.next_deadline
        return twin

    def hear(self, name: str, stamp: int, timeout: float, is_periodic: bool = True) -> None:
        last, period, _, readings = self._heard.get(name) or (stamp, _FIRST_PERIOD, 0, 1)
        if stamp > last:
            interval = (stamp - last) / SECOND
            if interval > 4 * period:  # one long gap must not pass for the rate
                interval = 4 * period
            period += (interval - period) / readings
            readings += readings < _READINGS_AVERAGED
        wait = _PERIODS_UNTIL_STALE * period
        deadline = stamp + int((wait if is_periodic and wait > timeout else timeout) * SECOND)
        self._heard[name] = stamp, period, deadline, readings
        if deadline < self.next_deadline:
            self.next_deadline = deadline
        if name in self.stale:
            self.stale -= {name}

    def expire(self, stamp: int) -> list[str]:
        """Mark and return the sensors whose deadline has come."""
        expired = [name for name in self.live() if self.deadline(name) <= stamp]
        self.stale = self.stale.union(expired)
        self.next_deadline = min((self.deadline(name) for name in self.live()), default=NEVER)
        return expired

    def live(self) -> list[str]:
        return [name for name in self._heard if name not in self.stale]

    def period(self, name: str) -> float:
        return self._heard[name][_PERIOD] if name in self._heard else _FIRST_PERIOD

    def deadline(self, name: str) -> int:
        heard = self._heard.get(name)
        return heard[_DEADLINE] if heard else NEVER
