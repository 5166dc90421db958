"""What only fusing shows: which frame a position is of, delays, and a source's true error."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kf_estimator.config.schema import with_changes
from kf_estimator.fusion.settings import Settings
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.tuning.knobs import Knob
from kf_estimator.offline.tuning.scoring import Scorer, losses
from kf_estimator.offline.tuning.tuner import Tuning, tune

_ROUNDS = 4
_MOST_FRAMES = 6
_NOTABLE_DELAY, _NOTABLE_FACTOR = 0.02, 2.0


def try_out(capture: Capture, settings: Settings, progress: Callable[[int], object]) -> Tuning:
    """Fit only the delays, and the size of the error of the sensors that place the robot."""
    sensors = capture.system(settings).sensors

    def is_chosen(knob: Knob) -> bool:
        if knob.is_delay or not knob.sensor or not sensors[knob.sensor].is_global:
            return knob.is_delay
        drifts = any(state.endswith("_drift") for state in sensors[knob.sensor].priors)
        return ("drift of" if drifts else "noise of") in knob.label

    return tune([capture], settings, progress, chosen=is_chosen, rounds=_ROUNDS, is_final=False)


def notable(tuning: Tuning, settings: Settings) -> Iterator[tuple[str, str, dict[str, float]]]:
    """Yield each large finding's sensor, its wording, and the values that mend it."""
    # A fit that ends on its bound has measured nothing, nor have the delays relative to it.
    free = [
        (knob, turn)
        for knob, turn in tuning.turned
        if knob.bounds[0] < turn / 0.98 < knob.bounds[1]
    ]
    has_delays = all(each in free for each in tuning.turned if each[0].is_delay)
    for name, sensor in settings.sensors.items() if has_delays else ():
        key = f"sensors.{name}.time_offset"
        move = tuning.values.get(key, sensor.time_offset) - sensor.time_offset
        if abs(move) >= _NOTABLE_DELAY:
            wording = f"its stamps are {1000 * abs(move):.0f} ms {'late' if move < 0 else 'early'}"
            yield name, wording, {key: tuning.values[key]}
    for knob, turn in free:
        if not knob.is_delay and np.exp(turn) >= _NOTABLE_FACTOR:
            wording = (
                f"its {knob.label.partition(': ')[2]} is {np.exp(turn):.0f} times what was assumed"
            )
            yield knob.sensor, wording, {key: tuning.values[key] for key in knob.starts}


def likeliest_frame(
    capture: Capture, settings: Settings, sensor: str, frames: Sequence[str]
) -> str:
    """Return the frame whose position the sensor best fits, or nothing for the base's."""
    if not 0 < len(frames) <= _MOST_FRAMES:
        return ""
    scorer, costs = Scorer([capture], settings), []
    for frame in ("", *frames):
        result = scorer.run(with_changes(settings, {f"sensors.{sensor}.frame": frame}))
        series = result.series.get(f"{sensor}/position")
        if series is None:
            return ""
        costs.append(losses(series.innovations, np.log(series.variances)))
    common = np.isfinite(costs).all(axis=0)
    return ("", *frames)[int(np.argmin([each[common].sum() for each in costs]))]
