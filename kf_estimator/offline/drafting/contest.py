"""Candidates run side by side: the simplest stays that predicts about as well as the best."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from kf_estimator.config.schema import flatten, with_changes
from kf_estimator.config.writing import rounded
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.drafting import trial
from kf_estimator.offline.drafting.draft import Draft
from kf_estimator.offline.drafting.sensors import Option
from kf_estimator.offline.tuning.judging import Change, Verdict, compare
from kf_estimator.offline.tuning.knobs import Kind, Knob, find_knobs
from kf_estimator.offline.tuning.scoring import Pass, Scorer
from kf_estimator.offline.tuning.workers import Passes, Progress, workers

_ABOUT_AS_WELL = 0.05  # as a share of the error
_MISFIT = 2.0  # times the expected size of the innovations
# Factors on the process noise, and on the noise of the sensors that place the robot.
_LADDER = (5.0, 1.0), (1.0, 4.0), (5.0, 4.0), (25.0, 16.0)
_DELAYS = 0.25, 0.55, 1.0  # seconds; too far for the slopes of a fit to lead there
_MOST_WIDENINGS = 2
_MOST_NARROWING = 10.0
_CLOSE = 0.3  # the logarithm of a factor on the error, that a fit may make up


def misfit(result: Pass, sensors: Sequence[str]) -> float:
    """Return the most by which these sensors' typical innovation exceeds what was expected."""
    ratios = [0.0]
    for series in (each for each in result.series.values() if each.sensor in sensors):
        scaled = np.abs(series.innovations / np.sqrt(series.variances))[: series.count]
        known = (column[np.isfinite(column)] for column in scaled.T)
        ratios += [float(np.quantile(column, 0.683)) for column in known if len(column)]
    return max(ratios)


def _percent(change: Change) -> str:
    share = math.expm1(min(change.size, 20.0))
    return f"{100 * abs(share):.0f} % {'more' if share > 0 else 'less'}"


def _is_better(verdict: Verdict) -> bool:
    size, scatter = verdict.overall_rise
    return -size > max(scatter, _ABOUT_AS_WELL) and not verdict.does_harm


class Contest:
    def __init__(self, capture: Capture, progress: Progress) -> None:
        self._capture, self._progress = capture, progress
        self.findings: list[str] = []

    def run(self, candidates: Sequence[Draft]) -> Draft:
        """The candidates have the same names for their sensors, and the simplest is first."""
        favourite = max(candidates, key=lambda draft: draft.is_favourite)
        if favourite.parameters["model"] == "attitude":
            return favourite  # no reading could be withheld to test it
        scorer = Scorer([self._capture], favourite.settings(), trial.TRIED_READINGS)
        with workers(scorer, self._progress) as passes:
            (first,) = passes([favourite.settings()])
            leader = self._refined(favourite, (scorer, passes, first))
            entries = [
                (*leader, first) if each is favourite else self._rival(each, leader, scorer, passes)
                for each in candidates
            ]
        drafts, results, firsts = zip(*entries, strict=True)
        kept = _simplest(scorer, drafts, results, candidates.index(favourite))
        self._tell(candidates[kept], drafts[kept], scorer, firsts[kept], results[kept])
        return drafts[kept]

    def _refined(self, draft: Draft, at: tuple[Scorer, Passes, Pass]) -> tuple[Draft, Pass]:
        scorer, passes, _ = at
        given = draft
        draft, result = _roughly_timed(draft, at)
        late = scorer.placing if draft is not given else []
        draft, result = self._widened(draft, (scorer, passes, result))
        draft, result = self._fitted(draft, (scorer, passes, result), rounds=2, late=late)
        chosen, result = _with_options(draft, (scorer, passes, result))
        if chosen.parameters == draft.parameters:
            return chosen, result
        return self._fitted(chosen, (scorer, passes, result), rounds=1)

    def _rival(
        self, draft: Draft, leader: tuple[Draft, Pass], scorer: Scorer, passes: Passes
    ) -> tuple[Draft, Pass, Pass]:
        """Give another model what was found of the sensors, and refine it if it comes close."""
        sensors = draft.sensors
        found = {
            key: value
            for key, value in flatten(leader[0].parameters).items()
            if key.endswith((".time_offset", ".frame")) and key.split(".")[1] in sensors
        }
        draft = draft.changed(found)
        (first,) = passes([draft.settings()])
        # With a fast IMU another model is slow to run, and must be ahead already to be refined.
        close = 0.0 if leader[0].is_favourite else _CLOSE
        if not compare(scorer, leader[1], first).overall_rise.size < close:
            return draft, first, first
        return *self._refined(draft, (scorer, passes, first)), first

    def _widened(self, draft: Draft, at: tuple[Scorer, Passes, Pass]) -> tuple[Draft, Pass]:
        """Widen by decades while it does not fit: a filter that is too sure shuts out the cure."""
        scorer, passes, result = at
        for _ in range(_MOST_WIDENINGS):
            if misfit(result, scorer.placing) < _MISFIT:
                break
            knobs = find_knobs(self._capture.system(draft.settings()), scorer, result, None)
            rungs = [_rung(knobs, scorer, *factors) for factors in _LADDER]
            tried = passes([with_changes(draft.settings(), rung) for rung in rungs])
            gains = [compare(scorer, result, each).gain.size for each in tried]
            if gains[best := int(np.argmax(gains))] <= 0:
                break
            draft, result = draft.changed(rungs[best]), tried[best]
        return draft, result

    def _fitted(
        self, draft: Draft, at: tuple[Scorer, Passes, Pass], rounds: int, late: Sequence[str] = ()
    ) -> tuple[Draft, Pass]:
        def chosen(knob: Knob) -> Knob | None:
            # The slip of odometry and other slow errors show only over the whole bag.
            is_slow = knob.kind in (Kind.BIAS_WALK, Kind.DRIFT_TIME)
            if is_slow or (knob.kind is Kind.PROCESS_NOISE and has_velocity):
                return None
            if knob.is_delay or knob.kind is Kind.DRIFT:
                return knob
            # Noise starts from the jitter, which is its lower bound; a radio's may start wide.
            kind = settings.sensors[knob.sensor].type if knob.sensor else ""
            is_least = kind not in ("", "range") and knob.sensor not in at[0].drifting
            low = 0.0 if is_least else max(knob.bounds[0], -math.log(_MOST_NARROWING))
            return dataclasses.replace(knob, bounds=(low, knob.bounds[1]))

        system = self._capture.system(settings := draft.settings())
        has_velocity = any("vx" in channel.fields for channel in system.channels)
        _, values, result = trial.fit_briefly(self._capture, settings, at, chosen, rounds, late)
        return draft.changed(values), result

    def _sigmas(self, draft: Draft, result: Pass, scorer: Scorer) -> dict[tuple[str, str], float]:
        """Return the noises, by the key whose comment tells of them and by name."""
        knobs = find_knobs(self._capture.system(draft.settings()), scorer, result, None)
        return {
            (
                f"sensors.{knob.sensor}" if knob.sensor else "process_noise",
                knob.label.partition(": ")[2],
            ): max(knob.starts.values())
            for knob in knobs
            if knob.is_sigma
        }

    def _tell(self, start: Draft, draft: Draft, scorer: Scorer, first: Pass, result: Pass) -> None:
        """Say in the draft which values the trials have changed, and by how much."""
        old, new = start.settings(), draft.settings()
        before, after = self._sigmas(start, first, scorer), self._sigmas(draft, result, scorer)
        for key in dict.fromkeys(owner for owner, _ in after):
            pairs = ((n, v / before.get((o, n), v)) for (o, n), v in after.items() if o == key)
            moved = [f"{name} by {factor:.2g}" for name, factor in pairs if abs(factor - 1) > 0.1]
            if moved:
                reason = f"Trials multiplied {'; '.join(moved)}."
                draft.explain(key, reason, is_of_values=True)
        for name, sensor in new.sensors.items():
            if abs(move := sensor.time_offset - old.sensors[name].time_offset) > 0.01:
                wording = trial.delay_in_words(move)
                draft.explain(f"sensors.{name}", f"In a trial, {wording}.", is_of_values=True)
                self.findings.append(f"{name}: {wording}; the draft allows for it")


def _roughly_timed(draft: Draft, at: tuple[Scorer, Passes, Pass]) -> tuple[Draft, Pass]:
    """Try whether the sensors that place the robot are very late."""
    (scorer, passes, result), sensors = at, draft.settings().sensors
    if not scorer.longest_outage or len(sensors) == len(scorer.placing):
        return draft, result
    if scorer.drifting and not any(each.type in ("odometry", "twist") for each in sensors.values()):
        return draft, result  # with no speed to go by, a drift passes for a delay
    starts = {f"sensors.{n}.time_offset": sensors[n].time_offset for n in scorer.placing}
    best = draft, result
    for delay in _DELAYS:
        later = draft.changed({key: round(start - delay, 3) for key, start in starts.items()})
        (tried,) = passes([later.settings()])
        verdict = compare(scorer, best[1], tried)
        if verdict.is_borne_out and _is_better(verdict):
            best = later, tried
    return best


def _rung(knobs: Sequence[Knob], scorer: Scorer, process: float, noise: float) -> dict[str, float]:
    values: dict[str, float] = {}
    for knob in knobs:
        is_placing = knob.sensor in scorer.placing and knob.kind in (Kind.NOISE, Kind.DRIFT)
        factor = process if knob.kind is Kind.PROCESS_NOISE else noise if is_placing else 1.0
        if factor > 1 and not (knob.is_confounded and not is_placing):
            values |= {key: rounded(min(factor * v, 1e6)) for key, v in knob.starts.items()}
    return values


def _simplest(scorer: Scorer, drafts: Sequence[Draft], results: Sequence[Pass], leader: int) -> int:
    """Beyond the scatter, a simpler one must do about as well as the leader, and another better."""
    rises = [compare(scorer, results[leader], each).overall_rise for each in results]
    kept = leader
    for k in reversed(range(len(drafts))) if scorer.longest_outage else ():
        size, scatter = rises[k].size - rises[kept].size, rises[k].scatter
        if size + scatter < _ABOUT_AS_WELL if k < kept else -size > max(scatter, _ABOUT_AS_WELL):
            kept = k
    for k in (k for k in range(len(drafts)) if k != kept and scorer.longest_outage):
        rise = compare(scorer, results[kept], results[k]).overall_rise
        how = f"erred by {_percent(rise)}" if math.isfinite(rise.size) else "lost its way"
        drafts[kept].explain(
            "model", f"On withheld readings, {drafts[k].parameters['model']} {how}."
        )
    return kept


def _with_options(draft: Draft, at: tuple[Scorer, Passes, Pass]) -> tuple[Draft, Pass]:
    """Take the option that helps most, and try those that helped too on top of it."""
    scorer, passes, result = at
    options = draft.options if scorer.longest_outage else []
    while options:
        tried = passes([draft.changed(option.changes).settings() for option in options])
        verdicts = [compare(scorer, result, each) for each in tried]
        helpful = [k for k, verdict in enumerate(verdicts) if _is_better(verdict)]
        for k in (k for k in range(len(options)) if k not in helpful):
            _explain_refusal(draft, options[k])
        if not helpful:
            break
        best = min(helpful, key=lambda k: verdicts[k].overall_rise.size)
        (what, changes, key), result = options[best], tried[best]
        gain = _percent(verdicts[best].overall_rise)
        if changes == {key: None}:
            topic = flatten(draft.parameters)[f"{key}.topic"]
            draft.left_out[f"/{topic}"] = f"without it, withheld readings were missed by {gain}"
        draft = draft.changed(changes)
        draft.explain(key, f"With {what}, it erred by {gain} on withheld readings.")
        options = [options[k] for k in helpful if options[k].changes.keys().isdisjoint(changes)]
    return draft, result


def _explain_refusal(draft: Draft, option: Option) -> None:
    key = option.key if option.key.startswith("sensors.") else "model"
    draft.explain(key, f"With {option.what}, it predicted no better.")
