"""How much of a fit the withheld readings bear out, and the keys that it comes to."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kf_estimator.config.schema import with_changes
from kf_estimator.config.writing import rounded
from kf_estimator.core.arrays import Array
from kf_estimator.fusion.settings import Settings
from kf_estimator.fusion.systems.base import System
from kf_estimator.offline.tuning.judging import Verdict, compare
from kf_estimator.offline.tuning.knobs import Kind, Knob, changes
from kf_estimator.offline.tuning.scoring import TAIL, Pass, Scorer
from kf_estimator.offline.tuning.workers import Passes

_LEAST_DELAY, _LONGEST_LEAD = 0.003, 0.45  # seconds
# In log-likelihood: for a new delay, for one that was given, and for one just fitted.
_WORTH_FINDING, _WORTH_CORRECTING, _WORTH_REFINING = 4.0, 1.5, 0.5
_MOST_STEPS = 2.5  # of the parabola's
_OFTEN_LATE = "gnss", "pose", "position"


class Accepted(NamedTuple):
    turns: Array
    result: Pass
    verdict: Verdict | None
    """Against the input; None if nothing beat that."""


@dataclass
class Acceptance:
    system: System
    knobs: Sequence[Knob]
    judge: Scorer
    passes: Passes
    before: Pass

    def run(self, values: Mapping[str, object]) -> Pass:
        return self.passes([with_changes(self.system.config, values)])[0]

    def _tried(self, turns: Array) -> tuple[Accepted, bool]:
        if not turns.any():
            return Accepted(turns, self.before, None), True
        result = self.run(values_of(self.system, self.knobs, turns))
        verdict = compare(self.judge, self.before, result)
        return Accepted(turns, result, verdict), verdict.is_borne_out

    def of(self, fits: Sequence[Array]) -> Accepted:
        """The second of the fits, if there is one, has turned the confounded knobs too."""
        tried = map(self._tried, _retreats(self.knobs, fits[0]))
        best = next(each for each, is_borne_out in tried if is_borne_out)
        if not np.array_equal(fits[-1], fits[0]):
            # More of them always fits better, as the filter then follows the drift. Only a
            # smaller error after the longest outages shows that dead reckoning was at fault.
            freer, is_borne_out = self._tried(fits[-1])
            if is_borne_out and compare(self.judge, best.result, freer.result).helps_long_outages:
                best = freer
        # A wrong delay shifts the whole track, so it must not ride on the gain of the noise.
        undelayed = best.turns * [not knob.is_delay for knob in self.knobs]
        if undelayed.any() and not np.array_equal(undelayed, best.turns):
            plain, is_borne_out = self._tried(undelayed)
            if is_borne_out and not compare(self.judge, plain.result, best.result).is_borne_out:
                best = plain
        return best

    def retimed(self, best: Accepted, only_found: Collection[str] | None = None) -> Accepted:
        """Set each delay by passes over all readings, since a fit sees only a part of them.

        Or only those of some sensors, whose delay has been found roughly.
        """
        for k, knob in enumerate(self.knobs):
            if knob.is_delay and (only_found is None or knob.sensor in only_found):
                is_found = bool(only_found or best.turns[k] or any(knob.starts.values()))
                best = self._at_vertex(best, k, is_found=is_found)
        return best

    def _at_vertex(self, best: Accepted, k: int, *, is_found: bool) -> Accepted:
        """Move a delay to the vertex of a parabola through three passes, if that is better.

        To find a delay takes evidence; one that has been found is only made more exact.
        """
        step = 2 * abs(self.knobs[k].nudge) * (np.arange(len(self.knobs)) == k)
        priors = np.array([knob.prior for knob in self.knobs])

        def gain(turns: Array, verdict: Verdict) -> float:
            surprise = 0.5 * np.sum((turns**2 - best.turns**2) / priors**2)
            return float(verdict.whole_gain.size - surprise)

        worth = (
            _WORTH_REFINING if best.turns[k] else _WORTH_CORRECTING if is_found else _WORTH_FINDING
        )
        sides = [best.turns - step, best.turns + step]
        results = self.passes(list(map(self._settings, sides)))
        earlier, later = map(gain, sides, (compare(self.judge, best.result, r) for r in results))
        if not math.isfinite(bend := -(earlier + later)) or earlier == later:
            return best
        reach = (later - earlier) / max(2 * bend, abs(later - earlier) / _MOST_STEPS)
        if reach * (later - earlier - bend * reach) / 2 < worth:
            return best
        moved, _ = self._tried(best.turns + reach * step)
        verdict = compare(self.judge, best.result, moved.result)
        is_doubtful = verdict.does_harm or verdict.whole_gain.size < verdict.whole_gain.scatter
        # A slope with no peak in reach may be another fault's, such as a wrong scale's.
        is_doubtful |= abs(later - earlier) >= 2 * bend * _MOST_STEPS and not verdict.is_borne_out
        is_refused = verdict.does_clear_harm if is_found else is_doubtful
        return best if is_refused or gain(moved.turns, verdict) < worth else moved

    def _settings(self, turns: Array) -> Settings:
        return with_changes(self.system.config, values_of(self.system, self.knobs, turns))


def _retreats(knobs: Sequence[Knob], turns: Array) -> Iterator[Array]:
    """Yield the fit, and then ever less of it, down to nothing."""
    is_process = np.array([knob.kind is Kind.PROCESS_NOISE for knob in knobs], bool)
    is_exact = np.array([knob.kind in (Kind.DELAY, Kind.PARAMETER) for knob in knobs], bool)
    seen: list[Array] = []
    for share in (1.0, 1 - is_process / 2, ~is_process, (1 + is_exact) / 2, is_exact, 0.0):
        less = turns * share
        if not any(np.array_equal(less, each) for each in seen):
            seen.append(less)
            yield less


def values_of(system: System, knobs: Sequence[Knob], turns: Array) -> dict[str, float]:
    """Return the keys to write for these turns."""
    turned = changes(knobs, turns).items()
    values = {key: rounded(value) for key, value in turned if not key.endswith("time_offset")}
    for name, sensor in system.config.sensors.items() if values else ():
        if system.sensors[name].has_gate(sensor) and not sensor.tail:
            values[f"sensors.{name}.tail"] = TAIL  # its noise was fitted with one
    return values | _time_offsets(system, knobs, turns)


def _time_offsets(system: System, knobs: Sequence[Knob], turns: Array) -> dict[str, float]:
    """Only differences can be learnt. Stamps are never early, so the promptest is right."""
    sensors = system.config.sensors
    moves = dict.fromkeys((name for name in sensors if system.sensors[name].starts_estimate), 0.0)
    moves |= {
        knob.sensor: float(turn) for knob, turn in zip(knobs, turns, strict=True) if knob.is_delay
    }
    # An offset of seconds is between two clocks, so that sensor cannot say what the time is.
    clocks = [name for name in moves if abs(sensors[name].time_offset) < 1]
    # A receiver or a localiser computes for long. Beside sensors that do not, an average is
    # likelier to bear the stamp of its interval's start, or to be the speed that was commanded.
    if not any(sensors[name].type in _OFTEN_LATE for name in moves):
        offsets = {name: sensors[name].time_offset + moves[name] for name in clocks}
        instants = [name for name in clocks if not sensors[name].averaged]
        lead = max([0.0, *offsets.values()]) - max((offsets[n] for n in instants), default=0.0)
        clocks = instants if lead < _LONGEST_LEAD else clocks
    promptest = max((sensors[n].time_offset + moves[n] for n in clocks), default=0.0)
    allowed = max([0.0, *(sensors[name].time_offset for name in clocks)])
    shift = promptest - min(max(promptest, 0.0), allowed)
    return {
        f"sensors.{name}.time_offset": round(sensors[name].time_offset + move - shift, 3) + 0.0
        for name, move in moves.items()
        if abs(move - shift) >= _LEAST_DELAY
    }
