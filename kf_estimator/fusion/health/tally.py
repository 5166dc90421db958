"""Counting records: what was fused, what was refused and why, and how well it fitted."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.native import Layout, Matrix, direct, kernel
from kf_estimator.core.results import DEGREES_OF_FREEDOM, NIS, WEIGHT
from kf_estimator.fusion.problems import BY_CODE, Finding, Problem
from kf_estimator.fusion.rows import FUSED, RECORD_HEAD, Record, Row
from kf_estimator.fusion.sensors.imu import INERTIAL_FIELDS
from kf_estimator.fusion.sensors.parts import Channel
from kf_estimator.fusion.systems.base import System

_GATE, _JUMP = Problem.GATE.code, Problem.SOURCE_JUMP.code
_ABSURD, _INVALID = Problem.ABSURD.code, Problem.INVALID.code
_DISTURBED, _CLEAR_DISTURBANCE = Problem.DISTURBED.code, 0.2  # seconds
_CODES = len(Problem) + 1
_DETAILS = {
    Problem.SOURCE_JUMP: "its pose returned to zero, or moved faster than a robot can",
    Problem.INVALID: "zeros, under a huge variance",
    Problem.MODEL_ERROR: "a constraint on the motion gave NaN or infinity",
}


class Totals(Layout):
    """A sensor's. The count of its readings that were refused follows, for each problem."""

    fused: int
    nis: float
    degrees_of_freedom: float
    rejected_share: float
    """Of the last few dozen readings."""


_REFUSED = Totals.WIDTH


class Tally:
    def __init__(self, system: System) -> None:
        self._system = system
        self._owners = np.array([system.numbers[part.sensor] for part in system.parts])
        self._totals = np.zeros((len(system.numbers), _REFUSED + _CODES))

    def copy(self) -> Tally:
        twin = copy.copy(self)
        twin._totals = self._totals.copy()
        return twin

    def totals(self, sensor: str) -> Totals:
        return Totals(self._totals[self._system.numbers[sensor]])

    def refused(self, sensor: str) -> Counter[Problem]:
        counts = self.totals(sensor).numbers[_REFUSED:].tolist()
        return Counter({BY_CODE[code]: int(count) for code, count in enumerate(counts) if count})

    def add(self, rows: Array, records: Array) -> Iterator[tuple[str, Finding, int]]:
        """Count them. Return the last flaw of each kind, with its sensor and its stamp."""
        last = np.full((len(self._totals), _CODES), -1.0)
        direct(_count)(rows, records, self._owners, self._totals, last)
        found = sorted(
            (int(last[place]), int(place[1])) for place in zip(*np.nonzero(last >= 0), strict=True)
        )
        return (self._described(BY_CODE[code], Row(rows[k]), records[k]) for k, code in found)

    def _described(self, problem: Problem, row: Row, record: Array) -> tuple[str, Finding, int]:
        if problem is Problem.GATE:
            detail = f"the last was {record[RECORD_HEAD + NIS] ** 0.5:.3g} sigmas off"
        elif problem is Problem.DISTURBED:
            error = np.linalg.norm(self._system.channel(row.part).innovations_of(record)[0])
            seconds = Record(record).disturbance
            detail = f"{1e6 * error:.2g} µT from the field so far, for {seconds:.1f} s"
        elif problem is Problem.ABSURD:
            part, head = self._system.parts[row.part], Record(record)
            names = part.axis_names if isinstance(part, Channel) else INERTIAL_FIELDS
            detail = f"{names[head.absurd_axis]} = {head.absurd_value:.3g}, which the next refuted"
        else:
            detail = _DETAILS.get(problem) or self._system.channel(row.part).describe_flaw(record)
        return self._system.parts[row.part].sensor, Finding(problem, detail), row.stamp


@kernel
def _count(rows: Matrix, records: Matrix, owners: Indices, totals: Matrix, last: Matrix) -> int:
    for k in range(len(rows)):
        sensor, record, update = (
            owners[Row(rows[k]).part],
            Record(records[k]),
            records[k, RECORD_HEAD:],
        )
        sums = Totals(totals[sensor])
        if record.has_update and update[WEIGHT] > 0.0:
            sums.nis += update[NIS]
            sums.degrees_of_freedom += update[DEGREES_OF_FREEDOM]
        if record.verdict:
            sums.fused += record.verdict == FUSED
            totals[sensor, _REFUSED + max(record.verdict, 0)] += record.verdict != FUSED
        if record.verdict or record.problem == _GATE:
            sums.rejected_share += 0.05 * ((record.problem == _GATE) - sums.rejected_share)
        refusal = record.problem * (record.problem in (_GATE, _INVALID))
        if record.problem == _DISTURBED and record.disturbance > _CLEAR_DISTURBANCE:
            refusal = _DISTURBED
        absurd = _ABSURD * (record.absurd_value != 0.0)
        for code in (record.flaw, refusal, absurd, _JUMP * record.has_jumped):
            if code:
                last[sensor, code] = k
    return 0
