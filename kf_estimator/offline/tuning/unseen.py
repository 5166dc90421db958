"""What no bag can show: the slow error of the only sensor that places the robot.

Every comparison is with that sensor's own readings, so an error that lasts cancels. Its size is
therefore assumed: as the sensor states, or as is typical for its kind.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kf_estimator.config.writing import rounded
from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.fusion.sensors.noise import NOT_MEASURED
from kf_estimator.fusion.systems.base import System
from kf_estimator.models import fields
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.tuning.outages import placing_sensors
from kf_estimator.offline.tuning.scoring import Pass

LONGEST_DRIFT = 1e5  # seconds; as good as constant
_MUCH_LESS = 0.7
_NOTABLE_LEAD = 0.03  # seconds
_SAMPLED = 500


class Assumption(NamedTuple):
    sensor: str
    sigmas: dict[str, float]
    """By field; empty if the sensor states none and its kind has no typical one."""
    is_stated: bool


def assumption(captures: Sequence[Capture], system: System) -> Assumption | None:
    """Return None unless exactly one sensor gives the position outright."""
    placing = [system.sensors[name] for name in placing_sensors(system)]
    placing = [sensor for sensor in placing if "px" in sensor.observes]
    if len(placing) != 1 or not (axes := _position_fields(placing[0])):
        return None
    sensor = placing[0]
    stated = _stated_sigmas(captures, sensor.name)
    if sigmas := {name: stated[name] for name in axes if name in stated}:
        return Assumption(sensor.name, sigmas, True)
    if sensor.settings.type == "gnss":
        sigmas = {name: sensor.usual_prior(f"{name}_drift").sigma for name in axes}
    return Assumption(sensor.name, sigmas, False)


def _position_fields(sensor: Sensor) -> list[str]:
    return [name for each in sensor.channels for name in each.fields if name in fields.POSITION]


def _stated_sigmas(captures: Sequence[Capture], sensor: str) -> dict[str, float]:
    stretches = (stretch for capture in captures for stretch in capture.stretches)
    own = [reading for each in stretches for name, reading in each.readings if name == sensor]
    diagonals = [
        covariance[:: math.isqrt(len(covariance)) + 1][:3]
        for reading in own[:: 1 + len(own) // _SAMPLED]
        if (covariance := getattr(getattr(reading, "pose", reading), "covariance", None))
    ]
    medians = np.median(np.nan_to_num(diagonals), axis=0).tolist() if diagonals else []
    pairs = zip(fields.POSITION, medians, strict=False)
    return {name: math.sqrt(each) for name, each in pairs if 1e-12 < each < NOT_MEASURED}


def _noises(result: Pass, sensor: str) -> dict[str, float]:
    own = (series for series in result.series.values() if series.sensor == sensor)
    return {n: float(s) for series in own for n, s in zip(series.names, series.noise, strict=True)}


def lasting_drifts(
    assumed: Assumption, system: System, before: Pass, after: Pass
) -> dict[str, object]:
    """Return keys that keep, as a very slow drift, the error that a fit took from the noise."""
    sensor, values = system.sensors[assumed.sensor], dict[str, object]()
    old, new = _noises(before, sensor.name), _noises(after, sensor.name)
    states = []
    for name, sigma in assumed.sigmas.items():
        whole, state = min(sigma, old.get(name, 0.0)), f"{name}_drift"
        if state not in sensor.priors and new.get(name, math.inf) < _MUCH_LESS * whole:
            states.append(state)
            key = f"sensors.{sensor.name}.calibration.{state}"
            values[f"{key}.sigma"] = rounded(math.sqrt(whole**2 - new[name] ** 2), 2)
            values[f"{key}.time"] = LONGEST_DRIFT
    if states:
        values[f"sensors.{sensor.name}.estimate"] = [*sensor.settings.estimate, *states]
    return values


def remarks(assumed: Assumption | None, system: System, result: Pass) -> Iterator[str]:
    """Say what the covariance of the position rests on, where the bag could not test it."""
    if assumed is None:
        return
    sensor, noise = system.sensors[assumed.sensor], _noises(result, assumed.sensor).get("px", 0.0)
    head = f"{sensor.name} is the only source of position, so no bag can show its slow error"
    if prior := sensor.priors.get("px_drift"):
        basis = "it states" if assumed.is_stated else "typical for its kind is"
        basis = f" ({basis} {assumed.sigmas['px']:.2g} m)" if "px" in assumed.sigmas else ""
        yield f"{head}: a drift of {prior.sigma:.2g} m is assumed{basis}"
    elif assumed.is_stated:
        yield f"{head}: it is assumed to be within its noise of {noise:.2g} m"
    else:
        yield (
            f"{head}, and it states no covariance. The estimate's covariance holds only its scatter"
            f" of {noise:.2g} m, and cannot be trusted if it drifts: then add `estimate: [drift]`"
            " with a sigma that you know"
        )


def leads(system: System) -> Iterator[str]:
    """Say where a difference of two delays was laid to an early sensor, and not to a late one."""
    placing = ", ".join(placing_sensors(system))
    for name, sensor in system.config.sensors.items() if placing else ():
        if sensor.averaged and _NOTABLE_LEAD < (lead := sensor.time_offset) < 1:
            yield (
                f"{name} is taken to be {lead:g} s early, but a bag cannot tell that from {placing}"
                " being as late. If the latter is so, the estimate lags by that much: take"
                f" {lead:g} from every time_offset"
            )
