"""What a node keeps over a restart: the datum, and the calibration that it has learnt."""

from __future__ import annotations

import dataclasses
import json
import math
from pathlib import Path
from typing import TypedDict

from kf_estimator.files import InputError, read_text, unused_name, write_text
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.geodesy import is_on_earth
from kf_estimator.fusion.sensors.calibration import is_lasting
from kf_estimator.fusion.settings import CalibrationSettings, Settings
from kf_estimator.fusion.systems.base import System

FORMAT = 1

_MAX_BYTES = 2**20
_LEAST_SHARE_OF_PRIOR = 0.1  # a power cycle moves a bias, however well it was known


class _Content(TypedDict):
    format: int
    datum: list[float] | None
    calibration: dict[str, dict[str, dict[str, float]]]
    """By sensor and state, the `value` and the `sigma`."""


def save(path: Path, estimator: Estimator, estimate: Estimate) -> None:
    calibration = {
        name: {
            state: {
                "value": estimate[f"{name}.{state}"],
                "sigma": estimate.sigma(f"{name}.{state}"),
            }
            for state, prior in sensor.priors.items()
            if is_lasting(state, prior) and prior.sigma > 0
        }
        for name, sensor in estimator.system.sensors.items()
    }
    content = {"format": FORMAT, "datum": estimator.datum, "calibration": calibration}
    write_text(path, json.dumps(content, indent=2) + "\n")


def restore(path: Path, settings: Settings) -> tuple[Settings, str]:
    """Return the settings with what the file adds, and what was wrong with the file, if anything.

    A file that cannot be used is renamed, so that the next save does not destroy it.
    """
    if not path.exists():
        return settings, ""
    system = Estimator(settings).system  # a mistake in the settings is not the file's
    try:
        return _applied(json.loads(read_text(path, _MAX_BYTES)), settings, system), ""
    except (InputError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        if not path.is_file():
            raise InputError(f"state_file: {path} is not a file") from None
        aside = path.rename(unused_name(path, "damaged"))
        return settings, f"{type(error).__name__}: {error}; moved to {aside}"


def _applied(content: _Content, settings: Settings, system: System) -> Settings:
    if content["format"] != FORMAT:
        raise ValueError(f"its format is {content['format']}, and this release reads {FORMAT}")
    datum = tuple(map(float, content["datum"] or ()))
    if datum and not (len(datum) == 3 and is_on_earth(*datum) and math.isfinite(datum[2])):
        raise ValueError(f"the datum {datum} is no place on Earth")
    sensors = dict(settings.sensors)
    for name, states in content["calibration"].items():
        priors = system.sensors[name].priors if name in sensors else {}
        for state in states.keys() & priors.keys():
            value, sigma = float(states[state]["value"]), float(states[state]["sigma"])
            if not (abs(value) < 1e6 and 0 <= sigma < 1e6):
                raise ValueError(f"{name}.{state} is {value} ± {sigma}")
            if priors[state].sigma > 0:
                least = _LEAST_SHARE_OF_PRIOR * system.sensors[name].usual_prior(state).sigma
                given = sensors[name].calibration.get(state, CalibrationSettings())
                kept = dataclasses.replace(
                    given, value=value, sigma=min(max(sigma, least), priors[state].sigma)
                )
                calibration = {**sensors[name].calibration, state: kept}
                sensors[name] = dataclasses.replace(sensors[name], calibration=calibration)
    return dataclasses.replace(settings, sensors=sensors, datum=settings.datum or datum)
