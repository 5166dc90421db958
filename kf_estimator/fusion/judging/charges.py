"""The findings of all reviews so far: each once, and causes without their symptoms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from kf_estimator.fusion.judging.plausibility import Observation
from kf_estimator.fusion.problems import Finding, Problem

CAUSES = Problem.FROZEN, Problem.CONTRADICTS, Problem.SET_ASIDE
"""These name the one sensor at fault."""
SYMPTOMS_LEAD = 12.0
"""By so many seconds a fault may show in other sensors' fit before it is traced."""

_SYMPTOMS = Problem.MISFIT, Problem.IMPLAUSIBLE, Problem.STALE
_DISPUTES = Problem.CONTRADICTS, Problem.SET_ASIDE, Problem.DISAGREES
_SAME_EPISODE, _FEWEST_REVIEWS = 5.0, 3


class Charge(NamedTuple):
    """Times are the filter's."""

    finding: Finding
    strength: float
    first: float
    last: float
    reviews: int = 1

    def told(self) -> Finding | None:
        """Any sensor fits badly for a moment, so that is told only if it lasts, and how long."""
        problem, detail = self.finding
        if problem is not Problem.MISFIT:
            return self.finding
        is_lasting = self.reviews >= _FEWEST_REVIEWS
        return Finding(problem, f"for {self.reviews} s in all, {detail}") if is_lasting else None


Charges = Mapping[tuple[str, Problem], Charge]


def with_observations(charges: Charges, observations: Iterable[Observation], now: float) -> Charges:
    merged = dict(charges)
    for sensor, finding, strength in observations:
        key, new = (sensor, finding.problem), Charge(finding, strength, now, now)
        if old := merged.get(key):
            goes_on = now - old.last < _SAME_EPISODE
            # A dispute keeps its wording until a much clearer moment comes.
            margin = 2.0 if finding.problem in _DISPUTES else 1.0
            kept = (
                old if (goes_on and margin * old.strength > strength) or not finding.detail else new
            )
            new = kept._replace(first=old.first, last=now, reviews=old.reviews + (old.last < now))
        merged[key] = new
    return merged


def without_symptoms(charges: Charges, since: float, *, is_traced: bool) -> Charges:
    """Withdraw what a fault that began then explains; if it is traced, also who else was named."""
    withdrawn = (*_SYMPTOMS, Problem.DISAGREES) if is_traced else _SYMPTOMS
    return {
        key: charge
        for key, charge in charges.items()
        if key[1] not in withdrawn or charge.first < since
    }
