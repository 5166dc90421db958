"""The account of each sensor: what came, what was used, and what to do about the rest."""

from __future__ import annotations

import enum
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from kf_estimator.fusion.problems import Problem

if TYPE_CHECKING:
    from kf_estimator.fusion.track import Outcome


class Level(enum.IntEnum):
    """As in diagnostic_msgs."""

    OK = 0
    WARN = 1
    ERROR = 2


class Finding(NamedTuple):
    problem: Problem
    detail: str = ""

    def __str__(self) -> str:
        detail = f" ({self.detail})" if self.detail else ""
        return f"{self.problem.label}{detail}: {self.problem.remedy}"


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
        return "\n".join(map(str, [*self.sensors.values(), *self.findings]))


@dataclass
class Ledger:
    """Running counts for one sensor, or for the estimator itself."""

    received: int = 0
    fused: int = 0
    dropped: Counter[Problem] = field(default_factory=Counter)
    nis: float = 0.0
    degrees_of_freedom: float = 0.0
    rejected_share: float = 0.0  # of the last few dozen readings
    _notes: dict[Problem, tuple[str, int]] = field(default_factory=dict)

    def note(self, problem: Problem, detail: str, when: int) -> None:
        self._notes[problem] = detail, when

    def retract(self, problem: Problem) -> None:
        self._notes.pop(problem, None)

    def count(self, outcome: Outcome, previous: Outcome | None, when: int) -> None:
        """Enter what came of a reading, in place of what came of it before a rewind."""
        if previous is None:
            self.rejected_share += 0.05 * ((outcome.refusal is Problem.GATE) - self.rejected_share)
            for _, update in outcome.updates:
                nis, _, weight, degrees_of_freedom = update.record[:4].tolist()
                if weight:
                    self.nis += nis
                    self.degrees_of_freedom += degrees_of_freedom
        elif previous.is_fused:
            self.fused -= 1
        elif previous.refusal is not None:
            self.dropped[previous.refusal] -= 1
        if outcome.is_fused:
            self.fused += 1
        elif outcome.refusal is not None:
            self.dropped[outcome.refusal] += 1
        for problem, detail in outcome.findings:
            self._notes[problem] = detail, when

    def findings(self, since: int | None) -> list[Finding]:
        """Return what was noted since a time, or ever."""
        return [
            Finding(problem, detail)
            for problem, (detail, when) in self._notes.items()
            if since is None or when >= since
        ]

    def move_notes(self, when: int) -> None:
        """Date all notes anew, for a clock that has jumped."""
        self._notes = {problem: (detail, when) for problem, (detail, _) in self._notes.items()}
