"""From captures to new values: fit on a part, judge on the whole, and add the calibration."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kf_estimator.config.schema import Tree, scalar, with_changes
from kf_estimator.config.writing import rounded
from kf_estimator.fusion.settings import Settings
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.tuning import calibration, honesty, unseen
from kf_estimator.offline.tuning.acceptance import Acceptance, values_of
from kf_estimator.offline.tuning.fitting import Fit
from kf_estimator.offline.tuning.judging import Verdict, compare
from kf_estimator.offline.tuning.knobs import (
    Kind,
    Knob,
    find_knobs,
    noise_label,
    parameter_knobs,
)
from kf_estimator.offline.tuning.scoring import Pass, Scorer
from kf_estimator.offline.tuning.soft_iron import fit_soft_iron
from kf_estimator.offline.tuning.workers import Progress, workers

_FITTED_READINGS = 12_000
_ROUNDS = 3
_UNEVEN = 1.05  # the stretch of a magnetometer's readings
_WORTH_A_CHANGE = 1.5  # in log-likelihood


@dataclass
class Tuning:
    before: Pass
    after: Pass
    values: Tree = field(default_factory=dict)
    """By dotted key; empty if nothing beat the input."""
    verdict: Verdict | None = None
    longest_outage: float = 0.0
    turned: list[tuple[Knob, float]] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)
    """The knobs that the fit would turn, and that withheld readings do not bear out."""
    inflation: tuple[float, str] = 1.0, ""
    """The factor by which every noise was raised, and what that covers."""
    spares_rates: bool = False
    widened: dict[str, float] = field(default_factory=dict)
    """By knob, the factor by which a noise was raised because its errors repeat."""
    remarks: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    implausible: list[str] = field(default_factory=list)


def tune(
    captures: Sequence[Capture],
    settings: Settings,
    progress: Progress = lambda: None,
    parameters: Sequence[str] = (),
) -> Tuning:
    """`progress` is called after each pass. `parameters` are those of the model's to learn."""
    rounding, remarks = _soft_iron(captures, settings)
    settings = with_changes(settings, rounding)
    knobs, system = list(parameter_knobs(settings, parameters)), captures[0].system(settings)
    assumed = unseen.assumption(captures, system)
    scorer = Scorer(captures, settings, _FITTED_READINGS)
    first = scorer.run(settings, has_outages=True)
    knobs += find_knobs(system, scorer, first, assumed)
    fits = [np.zeros(len(knobs))]
    if knobs and first.series:
        with workers(scorer, progress) as passes:
            fit = Fit(scorer, settings, knobs, first, passes)
            fits = [fit.run(_ROUNDS * (2 if parameters else 1), _WORTH_A_CHANGE)]
            if any(knob.is_confounded for knob in knobs):
                fits.append(fit.run(1, _WORTH_A_CHANGE, frees_confounded=True))

    judge = Scorer(captures, settings, fitted=scorer)
    before = judge.run(settings, has_outages=True, is_gated=True)
    with workers(judge, progress, is_gated=True) as passes:
        trial = Acceptance(system, knobs, judge, passes, before)
        turns, after, verdict = trial.retimed(trial.of(fits))
        values = values_of(system, knobs, turns)
        tuning = Tuning(before, after, {**values}, verdict, judge.longest_outage)
        _make_honest(tuning, trial, assumed)
        if learnt := calibration.learnt_values(system, tuning.after):
            result = trial.run(tuning.values | learnt)
            if not compare(judge, tuning.after, result).does_clear_harm:
                tuning.values |= learnt
    for knob, turn, wish in zip(knobs, turns.tolist(), fits[-1].tolist(), strict=True):
        if turn or knob.label in tuning.widened:
            tuning.turned.append((knob, turn))
        else:
            (tuning.refused if wish else tuning.undetermined).append(knob.label)
    tuning.values |= rounding
    tuning.remarks = remarks
    tuned = captures[0].system(with_changes(settings, tuning.values))
    tuning.assumed = [*unseen.remarks(assumed, tuned, tuning.after), *unseen.leads(tuned)]
    tuning.implausible = list(calibration.implausible(tuned, tuning.after))
    return tuning


def _soft_iron(captures: Sequence[Capture], settings: Settings) -> tuple[Tree, list[str]]:
    values, remarks = Tree(), []
    for name, matrix, words in fit_soft_iron(captures, settings):
        old = np.reshape(settings.sensors[name].soft_iron or np.eye(3), (3, 3))
        if matrix and np.linalg.cond(np.reshape(matrix, (3, 3)) @ np.linalg.pinv(old)) < _UNEVEN:
            words += "; it is left as it is, since a room's uneven field can pass for that much"
        elif matrix:
            values[f"sensors.{name}.soft_iron"] = matrix
        remarks.append(f"{name}: {words}")
    return values, remarks


def _make_honest(tuning: Tuning, trial: Acceptance, assumed: unseen.Assumption | None) -> None:
    """Widen what the fit leaves too narrow. That need not gain, and must do no harm."""

    def takes(more: Tree) -> bool:
        if not more:
            return False
        result = trial.run(tuning.values | more)
        if compare(trial.judge, tuning.after, result).does_clear_harm:
            return False
        tuning.values, tuning.after = tuning.values | more, result
        return True

    def times(factors: Mapping[str, float]) -> Tree:
        return {
            key: rounded(factors[knob.label] * scalar(float, tuning.values.get(key, start), key))
            for knob in trial.knobs
            for key, start in knob.starts.items()
            if factors.get(knob.label, 1.0) > 1
        }

    is_in_full = False
    if widened := _widened(trial.knobs, tuning.after, trial.judge):
        result = trial.run(tuning.values | times(widened))
        size, scatter = compare(trial.judge, tuning.after, result).overall_rise
        is_in_full = size <= scatter
        if not is_in_full:  # the estimate pays for it
            widened = {label: math.sqrt(factor) for label, factor in widened.items()}
        tuning.widened = widened if takes(times(widened)) else {}
    inflation = honesty.inflation(
        trial.judge, tuning.after, was_widened=is_in_full and bool(tuning.widened)
    )
    noises = [knob for knob in trial.knobs if knob.is_sigma and knob.kind is not Kind.BIAS_WALK]
    # Beside a drift, the scatter of the rates is no part of what is missing.
    raised = [knob.label for knob in noises if not (knob.is_of_rates and trial.judge.drifting)]
    if takes(times(dict.fromkeys(raised, inflation[0]))):
        tuning.inflation, tuning.spares_rates = inflation, len(raised) < len(noises)
    if assumed is not None:
        takes(unseen.lasting_drifts(assumed, trial.system, tuning.before, tuning.after))
    if tuning.verdict is not None:
        rises = compare(trial.judge, tuning.before, tuning.after).rises
        tuning.verdict = tuning.verdict._replace(rises=rises)


def _widened(knobs: Sequence[Knob], result: Pass, scorer: Scorer) -> dict[str, float]:
    labels = {knob.label for knob in knobs}
    found = honesty.widenings(result, scorer.landmarks)
    factors = {noise_label(sensor, [name]): factor for sensor, name, factor in found}
    return {label: factor for label, factor in factors.items() if label in labels}


def summary(result: Pass) -> dict[str, tuple[float, float]]:
    """Return, by sensor and field, the innovations' RMS and its ratio to what was expected."""
    rows = {}
    for series in result.series.values():
        for k, name in enumerate(series.names):
            errors, variances = (
                series.innovations[: series.count, k],
                series.variances[: series.count, k],
            )
            known = np.isfinite(errors * variances)
            if known.any() and not series.is_constant[k]:
                ratios = np.minimum(errors[known] ** 2 / variances[known], 25.0)  # outliers aside
                squares = errors[known] ** 2
                sizes = np.minimum(squares, np.sort(squares)[int(0.99 * (len(squares) - 1))])
                rows[f"{series.sensor} {name}"] = math.sqrt(sizes.mean()), math.sqrt(ratios.mean())
    return rows
