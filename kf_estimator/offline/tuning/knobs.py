"""What tuning may turn, how far, and how sure it is beforehand."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.fusion.settings import for_field
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.models import fields
from kf_estimator.offline.tuning.scoring import Pass, Series

_WIDEST_FACTOR = 30.0
_MOSTLY_UPWARD = -math.log(3), math.log(_WIDEST_FACTOR)
_FIRM_PRIOR = 0.3
_LONGEST_DELAY = 0.5
# A drift that is slower than this looks like the truth for the whole of a recording.
_DRIFT_TIMES = 2.0, 60.0

# Fields that are alike share a knob.
_KIN = {
    **dict.fromkeys(("px", "py"), "px, py"),
    **dict.fromkeys(("roll", "pitch"), "roll, pitch"),
    **dict.fromkeys(("vy", "vz"), "vy, vz"),
    **dict.fromkeys(("vroll", "vpitch"), "vroll, vpitch"),
    **dict.fromkeys(fields.ACCELERATION, "acceleration"),
}


@dataclass(frozen=True)
class Knob:
    """Keys that move together. At turn x each is its start times eˣ; a delay gains x/10 s."""

    label: str
    starts: Mapping[str, float]
    prior: float = 1.5
    """The sigma of the turn."""
    bounds: tuple[float, float] = (-math.log(_WIDEST_FACTOR), math.log(_WIDEST_FACTOR))
    sensor: str = ""
    is_delay: bool = False

    @property
    def is_sigma(self) -> bool:
        return not self.is_delay and not next(iter(self.starts)).endswith(".time")

    def values(self, turn: float) -> dict[str, float]:
        if self.is_delay:
            return {key: start + 0.1 * turn for key, start in self.starts.items()}
        return {key: min(start * math.exp(turn), 1e6) for key, start in self.starts.items()}


def changes(knobs: Sequence[Knob], turns: Array) -> dict[str, float]:
    turned = (knob.values(float(turn)) for knob, turn in zip(knobs, turns, strict=True) if turn)
    return {key: value for values in turned for key, value in values.items()}


def find_knobs(system: System, first: Pass, counts: Mapping[str, int]) -> list[Knob]:
    """`counts` gives each sensor's number of readings."""
    knobs = list(_process_knobs(system))
    for series in first.series.values():
        knobs += _noise_knobs(system.sensors[series.sensor], series)
    for name in counts:
        knobs += _calibration_knobs(system.sensors[name], name == system.input_sensor)
    timed = [name for name in counts if system.sensors[name].starts_estimate]
    reference = max(timed, key=counts.__getitem__, default="")
    for name in (name for name in timed if name != reference):
        start = {f"sensors.{name}.time_offset": system.config.sensors[name].time_offset}
        reach = 10 * _LONGEST_DELAY
        knobs.append(Knob(f"{name}: time offset", start, 1.5, (-reach, reach), name, is_delay=True))
    return knobs


def _process_knobs(system: System) -> Iterator[Knob]:
    groups: dict[str, dict[str, float]] = defaultdict(dict)
    if isinstance(system, RobotSystem):
        has_accelerometer = not system.measured.isdisjoint(fields.ACCELERATION)
        for name, sigma in system.noise_sigmas.items():
            if sigma and (name not in fields.ACCELERATION or has_accelerometer):
                # A state that the file does not name is turned through its group, if that is all.
                group, given = fields.GROUP_OF[name], system.config.process_noise
                is_named = isinstance(given, Mapping) and name in given
                is_uneven = (
                    len({system.noise_sigmas.get(n) or sigma for n in fields.GROUPS[group]}) > 1
                )
                groups[group][f"process_noise.{name if is_named or is_uneven else group}"] = sigma
    elif system.process.is_additive and system.process.density is None:
        for name, variance in zip(system.space.names, system.process.noise.diagonal(), strict=True):
            if variance and name in system.process.domain[1].names:
                groups[name][f"process_noise.{name}"] = math.sqrt(variance)
    return (Knob(f"process noise: {group}", starts) for group, starts in groups.items())


def noise_label(sensor: str, names: Sequence[str]) -> str:
    return f"{sensor}: noise of {', '.join(names)}"


def _noise_knobs(source: Sensor, series: Series) -> Iterator[Knob]:
    name, sensor = source.name, source.settings
    groups: dict[str, dict[str, float]] = defaultdict(dict)
    for field, sigma, is_constant in zip(
        series.names, series.noise, series.is_constant, strict=True
    ):
        scale, given = for_field(sensor.noise_scale, field, 1.0), for_field(sensor.noise, field)
        assumed = source.usual_sigma(field)
        if given is None and math.isclose(sigma, scale * assumed, rel_tol=1e-9):
            given = assumed
        key = f"sensors.{name}.{'noise_scale' if given is None else 'noise'}.{field}"
        if sigma > 0 and not (is_constant and field != "vy"):
            groups[_KIN.get(field, field)][key] = scale if given is None else given
    for starts in groups.values():
        label = noise_label(name, [key.rpartition(".")[2] for key in starts])
        drifts = any(state.endswith("drift") for state in (*sensor.estimate, *sensor.calibration))
        # With no white noise left, a drifting sensor would be followed at every step.
        bounds = _MOSTLY_UPWARD if drifts else Knob.bounds
        yield Knob(label, starts, bounds=bounds, sensor=name)


def _calibration_knobs(sensor: Sensor, is_input: bool) -> Iterator[Knob]:
    name = sensor.name
    groups: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for state, prior in sensor.priors.items():
        field, _, kind = state.rpartition("_")
        key = f"sensors.{name}.calibration.{state}"
        if kind == "drift" and prior.sigma:
            groups[_KIN.get(field, field), "drift"][f"{key}.sigma"] = prior.sigma
            groups[_KIN.get(field, field), "drift time"][f"{key}.time"] = prior.time
        elif kind == "bias" and prior.walk and (is_input or field in fields.ANGULAR_VELOCITY):
            groups[fields.GROUP_OF[field], "bias walk"][f"{key}.walk"] = prior.walk
    for (fields_named, kind), starts in groups.items():
        label = f"{name}: {kind} of {fields_named}"
        if kind == "bias walk":
            yield Knob(label, starts, sensor=name)
        elif kind == "drift":
            # Much of a drift is slower than any one bag, so a bag cannot show it to be small. And
            # a heading's drift would explain the robot's own swerves as well as process noise does.
            doubt = _FIRM_PRIOR if fields_named == "yaw" else Knob.prior
            yield Knob(label, starts, doubt, _MOSTLY_UPWARD, name)
        else:
            low, high = (math.log(time / max(starts.values())) for time in _DRIFT_TIMES)
            yield Knob(label, starts, _FIRM_PRIOR, (min(low, 0.0), max(high, 0.0)), name)
