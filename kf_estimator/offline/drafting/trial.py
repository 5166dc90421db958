"""A short fit on a part of a bag, and what of it is worth telling: delays and large errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from kf_estimator.fusion.settings import Settings
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.tuning import unseen
from kf_estimator.offline.tuning.acceptance import Acceptance, values_of
from kf_estimator.offline.tuning.fitting import Fit
from kf_estimator.offline.tuning.knobs import Kind, Knob, find_knobs
from kf_estimator.offline.tuning.scoring import Pass, Scorer
from kf_estimator.offline.tuning.workers import Passes, Progress, workers

TRIED_READINGS = 4000
_ROUNDS = 2
_WORTH_A_CHANGE = 4.0  # in log-likelihood
_NOTABLE_DELAY, _NOTABLE_FACTOR = 0.02, 2.0

Turned = list[tuple[Knob, float]]


def fit_briefly(
    capture: Capture,
    settings: Settings,
    trial: tuple[Scorer, Passes, Pass],
    chosen: Callable[[Knob], Knob | None],
    rounds: int = _ROUNDS,
    roughly_timed: Sequence[str] = (),
) -> tuple[Turned, dict[str, float], Pass]:
    """Return the large turns that withheld readings bear out, their keys, and the new pass."""
    (scorer, passes, first), system = trial, capture.system(settings)
    found = find_knobs(system, scorer, first, unseen.assumption([capture], system))
    knobs = list(filter(None, map(chosen, found)))
    if not knobs or not first.series:
        return [], {}, first
    turns = Fit(scorer, settings, knobs, first, passes).run(rounds, _WORTH_A_CHANGE)
    least = [_NOTABLE_DELAY if knob.is_delay else math.log(_NOTABLE_FACTOR) for knob in knobs]
    acceptance = Acceptance(system, knobs, scorer, passes, first)
    best = acceptance.of([turns * (np.abs(turns) >= least)])
    turns, result, _ = acceptance.retimed(best, roughly_timed)
    turned = [(knob, turn) for knob, turn in zip(knobs, turns.tolist(), strict=True) if turn]
    return turned, values_of(system, knobs, turns), result


def try_out(
    capture: Capture, settings: Settings, progress: Progress
) -> tuple[Turned, dict[str, float]]:
    """Fit only the delays, and the size of the error of the sensors that place the robot."""
    scorer = Scorer([capture], settings, TRIED_READINGS)

    def chosen(knob: Knob) -> Knob | None:
        is_error = knob.kind in (Kind.NOISE, Kind.DRIFT) and knob.sensor in scorer.placing
        return knob if knob.is_delay or is_error else None

    with workers(scorer, progress) as passes:
        trial = scorer, passes, passes([settings])[0]
        return fit_briefly(capture, settings, trial, chosen)[:2]


def delay_in_words(move: float) -> str:
    side = "late" if move < 0 else "early"
    return f"its stamps are {1000 * abs(move):.0f} ms {side} beside the other sensors'"


def notable(
    turned: Sequence[tuple[Knob, float]], changes: Mapping[str, object], settings: Settings
) -> Iterator[tuple[str, str, dict[str, float]]]:
    """Yield each large finding's sensor, its wording, and the values that mend it."""
    values = {key: value for key, value in changes.items() if isinstance(value, float)}
    # A fit that ends on its bound has measured nothing, nor have the delays relative to it.
    free = [(knob, turn) for knob, turn in turned if knob.bounds[0] < turn / 0.98 < knob.bounds[1]]
    has_delays = all(each in free for each in turned if each[0].is_delay)
    for name, sensor in settings.sensors.items() if has_delays else ():
        key = f"sensors.{name}.time_offset"
        move = values.get(key, sensor.time_offset) - sensor.time_offset
        if abs(move) >= _NOTABLE_DELAY:
            yield name, delay_in_words(move), {key: values[key]}
    for knob, turn in free:
        if knob.kind in (Kind.NOISE, Kind.DRIFT) and math.exp(turn) >= _NOTABLE_FACTOR:
            what = knob.label.partition(": ")[2]
            wording = f"its {what} is {math.exp(turn):.0f} times what was assumed"
            yield knob.sensor, wording, {key: values[key] for key in knob.starts}
