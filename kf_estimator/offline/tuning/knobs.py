"""What tuning may turn, how far, and how sure it is beforehand."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.fusion.settings import ConfigError, Settings, for_field, suggest
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.models import fields
from kf_estimator.offline.tuning.honesty import for_long_outages
from kf_estimator.offline.tuning.scoring import Pass, Scorer, Series
from kf_estimator.offline.tuning.unseen import LONGEST_DRIFT, Assumption

_WIDEST_FACTOR = 100.0
_MOSTLY_UPWARD = -math.log(3), math.log(_WIDEST_FACTOR)
_FIRM_PRIOR = 0.3
_LONGEST_DELAY, _USUAL_DELAY = 3.0, 0.5  # seconds
_USUAL_DELAY_OF_MOTION = 0.15  # wheels and IMUs have little to compute
_TOO_WIDE = 0.7  # errors in long outages, over what is expected
_LEAST_NUDGE = 0.02
_SHORTEST_DRIFT = 2.0

# Fields that are alike share a knob.
_KIN = {
    **dict.fromkeys(("px", "py"), "px, py"),
    **dict.fromkeys(("roll", "pitch"), "roll, pitch"),
    **dict.fromkeys(("vy", "vz"), "vy, vz"),
    **dict.fromkeys(("vroll", "vpitch"), "vroll, vpitch"),
    **dict.fromkeys(fields.ACCELERATION, "acceleration"),
}


class Kind(enum.Enum):
    PROCESS_NOISE = enum.auto()
    NOISE = enum.auto()
    DRIFT = enum.auto()
    DRIFT_TIME = enum.auto()
    BIAS_WALK = enum.auto()
    DELAY = enum.auto()
    PARAMETER = enum.auto()


@dataclass(frozen=True)
class Knob:
    """Keys that move together. At turn x each is its start times eˣ, or else gains x."""

    kind: Kind
    label: str
    starts: Mapping[str, float]
    sensor: str = ""
    prior: float = 1.5
    """The sigma of the turn."""
    bounds: tuple[float, float] = (-math.log(_WIDEST_FACTOR), math.log(_WIDEST_FACTOR))
    nudge: float = 0.15
    """The turn by which its slopes are measured."""
    reach: float = 1.5
    """The most that it turns in one step."""
    floor: float = -math.inf
    times: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """Turned below its floor, a drift keeps its size and these times grow: it only slows down."""
    is_confounded: bool = False
    """Whether it is an error of dead reckoning that a drifting position could pass for."""
    falls_freely: bool = False
    """Whether, though it is confounded, a fit may lower it: that follows no drift."""
    is_of_rates: bool = False
    """Whether it is the noise of a measured speed or turn rate, which each reading tests."""

    @property
    def is_delay(self) -> bool:
        return self.kind is Kind.DELAY

    @property
    def is_sigma(self) -> bool:
        return self.kind not in (Kind.DELAY, Kind.DRIFT_TIME, Kind.PARAMETER)

    def values(self, turn: float) -> dict[str, float]:
        if self.is_delay or not any(self.starts.values()):
            return {key: start + turn for key, start in self.starts.items()}
        most = 1e6 if self.is_sigma else math.inf
        factor, slowing = math.exp(max(turn, self.floor)), math.exp(2 * max(self.floor - turn, 0))
        values = {key: min(start * factor, most) for key, start in self.starts.items()}
        return values | {key: time * slowing for key, time in self.times.items() if slowing > 1}


def changes(knobs: Sequence[Knob], turns: Array) -> dict[str, float]:
    turned = (knob.values(float(turn)) for knob, turn in zip(knobs, turns, strict=True) if turn)
    return {key: value for values in turned for key, value in values.items()}


def find_knobs(
    system: System, scorer: Scorer, first: Pass, assumed: Assumption | None
) -> list[Knob]:
    if isinstance(system, RobotSystem) and system.unaided:
        # Its noise also stands for how the IMU is moved, and no reading tests the tilt.
        return list(_delay_knobs(system, scorer))
    knobs = list(_process_knobs(system))
    for series in first.series.values():
        knobs += _noise_knobs(system.sensors[series.sensor], series)
    for name in filter(system.sensors.__contains__, scorer.counts):
        is_unseen = not scorer.placing or (assumed is not None and name == assumed.sensor)
        least = (assumed.sigmas if assumed else {}) if is_unseen else None
        knobs += _calibration_knobs(system.sensors[name], name == system.input_sensor, least)
    if scorer.drifting and scorer.drifting == scorer.placing:
        is_too_wide = for_long_outages(scorer, first) < _TOO_WIDE
        knobs = [_beside_drift(knob, scorer, is_too_wide) for knob in knobs]
    return [*knobs, *_delay_knobs(system, scorer)]


def _beside_drift(knob: Knob, scorer: Scorer, is_too_wide: bool) -> Knob:
    """Return the knob as it is when the only sources of position drift."""
    if knob.sensor in scorer.placing:
        # Smoothed fixes look precise a moment ahead. Only long outages can show that they are.
        low = min(knob.bounds[0], Knob.bounds[0] * (knob.kind is Kind.NOISE)) * is_too_wide
        return dataclasses.replace(knob, bounds=(low, knob.bounds[1]))
    is_of_pose = knob.label.endswith(("position", "orientation")) and not knob.sensor
    is_slow = knob.kind in (Kind.DRIFT, Kind.DRIFT_TIME, Kind.BIAS_WALK)
    return dataclasses.replace(knob, is_confounded=is_of_pose or is_slow)


def parameter_knobs(settings: Settings, names: Sequence[str]) -> Iterator[Knob]:
    for name in dict.fromkeys(names):
        key = f"model_parameters.{name}"
        if name not in settings.model_parameters:
            hint = suggest(name, settings.model_parameters)
            raise ConfigError(key, f"to learn it, give it a starting value in the file; {hint}")
        start = {key: settings.model_parameters[name]}
        yield Knob(Kind.PARAMETER, f"model parameter {name}", start, nudge=0.02, reach=0.7)


def _delay_knobs(system: System, scorer: Scorer) -> Iterator[Knob]:
    timed = [n for n in scorer.counts if n in system.sensors and system.sensors[n].starts_estimate]
    reference = max(timed, key=scorer.counts.__getitem__, default="")
    for name in (name for name in timed if name != reference):
        period = scorer.duration / scorer.counts[reference]
        yield Knob(
            Kind.DELAY,
            f"{name}: time offset",
            {f"sensors.{name}.time_offset": system.config.sensors[name].time_offset},
            name,
            _USUAL_DELAY if name in scorer.placing else _USUAL_DELAY_OF_MOTION,
            (-_LONGEST_DELAY, _LONGEST_DELAY),
            nudge=-_nudge_in_time(period, is_placing=name in scorer.placing),
            reach=_USUAL_DELAY,
        )


def _nudge_in_time(period: float, *, is_placing: bool) -> float:
    """A position must keep its place among a fast sensor's readings, or its slope is a sawtooth."""
    if period > 4 * _LEAST_NUDGE:
        return min(0.3 * period, 0.3)
    return period * math.ceil(_LEAST_NUDGE / period) if is_placing and period else _LEAST_NUDGE / 2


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
    is_inertial = isinstance(system, RobotSystem) and system.robot.is_inertial
    for group, starts in groups.items():
        is_of_rates = group in ("velocity", "angular_velocity") and not is_inertial
        yield Knob(
            Kind.PROCESS_NOISE,
            f"process noise: {group}",
            starts,
            is_of_rates=is_of_rates,
            falls_freely=is_inertial,
        )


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
        if sigma > 0 and not is_constant:
            groups[_KIN.get(field, field)][key] = scale if given is None else given
    for starts in groups.values():
        names = [key.rpartition(".")[2] for key in starts]
        drifts = any(state.endswith("drift") for state in (*sensor.estimate, *sensor.calibration))
        # With no white noise left, a drifting sensor would be followed at every step.
        # And what a camera gets wrong in all its sightings at once, none of them can show.
        bounds = _MOSTLY_UPWARD if drifts or sensor.type == "landmark" else Knob.bounds
        label, is_of_rates = noise_label(name, names), names[0] in fields.TWIST
        yield Knob(Kind.NOISE, label, starts, name, bounds=bounds, is_of_rates=is_of_rates)


def _calibration_knobs(
    sensor: Sensor, is_input: bool, least: Mapping[str, float] | None
) -> Iterator[Knob]:
    """`least` is given if no other sensor can show this one's slow error: its assumed sigmas."""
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
        start, first_field = max(starts.values()), fields_named.partition(",")[0]
        # A heading's drift would explain the robot's own swerves as well as process noise does.
        doubt = _FIRM_PRIOR if fields_named == "yaw" else Knob.prior
        if kind == "bias walk":
            yield Knob(Kind.BIAS_WALK, label, starts, name)
        elif kind == "drift" and least is None:
            yield Knob(Kind.DRIFT, label, starts, name, doubt, _MOSTLY_UPWARD)
        elif kind == "drift" and least is not None:
            floor = min(0.0, math.log(least.get(first_field, start) / start))
            times = groups[fields_named, "drift time"]
            low = floor - 0.5 * max(0.0, math.log(LONGEST_DRIFT / max(times.values())))
            bounds = low, Knob.bounds[1]
            yield Knob(Kind.DRIFT, label, starts, name, doubt, bounds, floor=floor, times=times)
        elif least is None:
            # The likelihood favours long times, with which the filter follows the drift.
            low, high = (math.log(time / start) for time in (_SHORTEST_DRIFT, LONGEST_DRIFT))
            bounds = min(low, 0.0), max(high, 0.0)
            yield Knob(Kind.DRIFT_TIME, label, starts, name, _FIRM_PRIOR, bounds)
