"""The account of each sensor: what came, what was used, and what to do about the rest."""

from __future__ import annotations

import enum
from collections import Counter
from dataclasses import dataclass, field

from kf_estimator.fusion.judging.charges import CAUSES
from kf_estimator.fusion.problems import Finding, Problem


class Level(enum.IntEnum):
    """As in diagnostic_msgs."""

    OK = 0
    WARN = 1
    ERROR = 2


@dataclass(frozen=True)
class SensorHealth:
    """Counts are since the start; `findings` are those that still hold."""

    name: str
    level: Level
    received: int
    fused: int
    dropped: dict[str, int]
    mean_nis: float | None
    """Per degree of freedom: near 1 if the noise is right, above if it is set too low."""
    findings: tuple[Finding, ...]
    calibration: dict[str, tuple[float, float]]
    """Value and sigma by name."""

    def __str__(self) -> str:
        reasons = ", ".join(f"{count} {label}" for label, count in self.dropped.items())
        counts = (
            f"received {self.received}, fused {self.fused}, dropped {sum(self.dropped.values())}"
        )
        head = f"{self.name}: {counts}" + (f" ({reasons})" if reasons else "")
        return "; ".join([head, *map(str, self.findings)])


@dataclass(frozen=True)
class Health:
    level: Level
    started: bool
    findings: tuple[Finding, ...]
    sensors: dict[str, SensorHealth]

    def __str__(self) -> str:
        return "\n".join(map(str, [*self.causes_first(), *self.findings]))

    def causes_first(self) -> list[SensorHealth]:
        """Return the sensors, led by those that were found to be at fault."""
        sensors = self.sensors.values()
        return sorted(sensors, key=lambda each: set(CAUSES).isdisjoint(dict(each.findings)))


@dataclass
class Ledger:
    """What came to one sensor or to the estimator itself, and what was noted of it."""

    received: int = 0
    dropped: Counter[Problem] = field(default_factory=Counter)
    """Those that never became rows."""
    _notes: dict[Problem, tuple[str, int]] = field(default_factory=dict)

    def note(self, problem: Problem, detail: str, when: int) -> None:
        if when >= self._notes.get(problem, ("", when))[1]:
            self._notes[problem] = detail, when

    def retract(self, problem: Problem) -> None:
        self._notes.pop(problem, None)

    def findings(self, since: int | None) -> dict[Finding, int]:
        """Return what was noted since a time, or ever, with when it last was."""
        return {
            Finding(problem, detail): when
            for problem, (detail, when) in self._notes.items()
            if since is None or when >= since
        }

    def move_notes(self, step: int) -> None:
        """Date all notes anew, for a clock that has jumped."""
        self._notes = {key: (detail, when + step) for key, (detail, when) in self._notes.items()}
