"""From captures to new values: fit, judge on what was held out, and add the calibration."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kf_estimator.config.schema import with_changes
from kf_estimator.config.writing import rounded
from kf_estimator.core.arrays import Array
from kf_estimator.fusion.sensors.calibration import is_lasting
from kf_estimator.fusion.settings import Settings
from kf_estimator.fusion.systems.base import System
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.tuning.fitting import Fit
from kf_estimator.offline.tuning.knobs import Knob, changes, find_knobs, noise_label
from kf_estimator.offline.tuning.repeats import widenings
from kf_estimator.offline.tuning.scoring import TAIL, Pass, Scorer

ROUNDS = 8

_WORTH_A_NEW_FILE = 2.0  # in log-likelihood of the held-out readings
_LEAST_DELAY = 0.003
_LEAST_SHARE_OF_PRIOR = 0.1  # a bias or scale is not quite the same on the next run


@dataclass
class Tuning:
    before: Pass
    after: Pass
    values: dict[str, float] = field(default_factory=dict)
    """By dotted key; empty if nothing beat the input."""
    turned: list[tuple[Knob, float]] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    held_out_gain: float = 0.0
    widened: dict[str, float] = field(default_factory=dict)
    """By knob, the factor by which a noise was raised because its errors repeat."""


def tune(
    captures: Sequence[Capture],
    settings: Settings,
    progress: Callable[[int], object] = lambda total: None,
    *,
    chosen: Callable[[Knob], bool] = lambda knob: True,
    rounds: int = ROUNDS,
    is_final: bool = True,
) -> Tuning:
    """`progress` is called after each pass, with the most passes that there can be.

    What is not `is_final` is only the fit: without calibration values, or noise made wider.
    """
    scorer, system = Scorer(captures, settings), captures[0].system(settings)
    first = scorer.run(settings)
    counts = {name: len(flags) for name, flags in scorer.held_out.items()}
    knobs = list(filter(chosen, find_knobs(system, first, counts)))
    before = scorer.run(settings, withholds=False) if scorer.withholds else first
    if not knobs or not first.series:
        return Tuning(before, before)

    total = (rounds + 1) * (len(knobs) + 4) + 2 * len(knobs)
    fit = Fit(scorer, settings, knobs, first, lambda: progress(total))
    turns = fit.run(rounds)
    undetermined = [knob.label for knob, turn in zip(knobs, turns, strict=True) if not turn]
    values = _values(system, knobs, turns)
    gain = fit.held_out_gain(with_changes(settings, values))
    if gain < _WORTH_A_NEW_FILE:
        return Tuning(before, before, undetermined=undetermined, held_out_gain=gain)

    after, widened = scorer.run(with_changes(settings, values), withholds=False), {}
    if is_final:
        widened = _widened(knobs, after, scorer)
        turns = turns + np.log([widened.get(knob.label, 1.0) for knob in knobs])
        values = _values(system, knobs, turns)
        last = scorer.run(with_changes(settings, values), withholds=False) if widened else after
        values |= _calibration(system, last)
    turned = [(knob, float(turn)) for knob, turn in zip(knobs, turns, strict=True) if turn]
    undetermined = [label for label in undetermined if label not in widened]
    return Tuning(before, after, values, turned, undetermined, gain, widened)


def _values(system: System, knobs: Sequence[Knob], turns: Array) -> dict[str, float]:
    turned = changes(knobs, turns).items()
    values = {key: rounded(value) for key, value in turned if not key.endswith("time_offset")}
    for name, sensor in system.config.sensors.items():
        if (
            system.sensors[name].has_gate(sensor) and not sensor.tail
        ):  # its noise was fitted with one
            values[f"sensors.{name}.tail"] = TAIL
    return values | _time_offsets(system, knobs, turns)


def _widened(knobs: Sequence[Knob], result: Pass, scorer: Scorer) -> dict[str, float]:
    labels = {knob.label for knob in knobs}
    found = widenings(result, scorer.landmarks)
    factors = {noise_label(sensor, [name]): factor for sensor, name, factor in found}
    return {label: factor for label, factor in factors.items() if label in labels}


def _time_offsets(system: System, knobs: Sequence[Knob], turns: Array) -> dict[str, float]:
    """Only differences can be learnt. Stamps are never early, so the promptest is right."""
    sensors = system.config.sensors
    moves = dict.fromkeys((name for name in sensors if system.sensors[name].starts_estimate), 0.0)
    moves |= {
        knob.sensor: 0.1 * float(turn)
        for knob, turn in zip(knobs, turns, strict=True)
        if knob.is_delay
    }
    # An offset of seconds is between two clocks, and an average has no one instant: neither
    # kind of sensor can say what the time is.
    clocks = [n for n in moves if abs(sensors[n].time_offset) < 1 and not sensors[n].averaged]
    promptest = max((sensors[n].time_offset + moves[n] for n in clocks), default=0.0)
    allowed = max([0.0, *(sensors[name].time_offset for name in clocks)])
    shift = promptest - min(max(promptest, 0.0), allowed)
    return {
        f"sensors.{name}.time_offset": round(sensors[name].time_offset + move - shift, 3) + 0.0
        for name, move in moves.items()
        if abs(move - shift) >= _LEAST_DELAY
    }


def _calibration(system: System, result: Pass) -> dict[str, float]:
    values = {}
    for name, sensor in system.sensors.items():
        for state, prior in sensor.priors.items():
            value, sigma = result.calibration[f"{name}.{state}"]
            least = _LEAST_SHARE_OF_PRIOR * sensor.usual_prior(state).sigma
            if is_lasting(state, prior) and sigma < 0.5 * prior.sigma:
                key = f"sensors.{name}.calibration.{state}"
                values[f"{key}.value"] = round(
                    value, max(1, 1 - math.floor(math.log10(max(sigma, 1e-6))))
                )
                values[f"{key}.sigma"] = rounded(min(max(2 * sigma, least), prior.sigma), 2)
    return values


def summary(result: Pass) -> dict[str, tuple[float, float]]:
    """Return, by sensor and field, the innovations' RMS and its ratio to what was expected."""
    rows = {}
    for series in result.series.values():
        for k, name in enumerate(series.names):
            errors, variances = series.innovations[:, k], series.variances[:, k]
            known = np.isfinite(errors * variances)
            if known.any() and not series.is_constant[k]:
                ratios = np.minimum(errors[known] ** 2 / variances[known], 25.0)  # outliers aside
                sizes = np.minimum(errors[known] ** 2, np.quantile(errors[known] ** 2, 0.99))
                rows[f"{series.sensor} {name}"] = math.sqrt(sizes.mean()), math.sqrt(ratios.mean())
    return rows
