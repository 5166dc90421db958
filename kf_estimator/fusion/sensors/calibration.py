"""A sensor's `estimate:` list as augmented states."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from kf_estimator.core import Augmentation
from kf_estimator.fusion.settings import (
    CalibrationSettings,
    ConfigError,
    SensorSettings,
    for_field,
    suggest,
)
from kf_estimator.models import fields

_BIAS_SIGMA = {"angular_velocity": 0.1, "acceleration": 0.3, "range": 0.5, "position": 1000.0}
_BIAS_WALK = {"angular_velocity": 2e-5, "acceleration": 5e-4, "position": 0.02}
_DRIFT_SIGMA = {"position": 0.3, "orientation": 0.05, "range": 0.1, "bearing": 0.01}


class Prior(NamedTuple):
    value: float
    sigma: float
    walk: float = 0.0
    time: float = math.inf


def usual_prior(name: str) -> Prior:
    field, _, kind = name.rpartition("_")
    if kind == "bias":
        return Prior(0.0, for_field(_BIAS_SIGMA, field, 0.05), for_field(_BIAS_WALK, field, 1e-5))
    if kind == "scale":
        return Prior(1.0, 0.1, 1e-5)
    if kind == "drift":
        return Prior(0.0, for_field(_DRIFT_SIGMA, field, 0.1), time=60.0)
    return Prior(0.0, math.pi, 1e-4) if name == "heading_offset" else Prior(0.0, 0.1, 1e-5)


def is_unknown_offset(state: str, prior: Prior) -> bool:
    return state in ("heading_offset", "pz_bias") and prior.sigma >= 1.0


def is_lasting(state: str, prior: Prior) -> bool:
    """Say whether a state is the sensor's own, and not relative to where the robot seemed to be."""
    return not (state.endswith(("_drift", "_field")) or is_unknown_offset(state, prior))


def words_for(kind: str, chosen: Sequence[str], idle: Collection[str] = ()) -> dict[str, list[str]]:
    """Return the words that add a kind of state: to all fields but the `idle`, or to one."""
    states = [f"{field}_{kind}" for field in chosen if field not in idle]
    each = {f"{field}_{kind}": [f"{field}_{kind}"] for field in chosen}
    return {kind: states, **each} if states else each


def offered(measured: Sequence[str]) -> dict[str, list[str]]:
    """Return each word that `estimate` may hold for these fields, and the states that it adds."""
    unposed = [field for field in measured if field not in fields.POSE]
    # Wheels read zero sideways, which has neither a scale nor a bias.
    idle = ("vy", "vz") if "vx" in measured else ()
    words = words_for("bias", unposed, idle)
    words |= words_for("scale", [field for field in unposed if field != "bearing"], idle)
    words |= words_for("drift", measured, idle)
    if "yaw" in measured:
        words["heading_offset"] = ["heading_offset"]
    if {"vx", "vy"} <= set(measured):
        words["slip"] = ["slip"]
    return words


def priors(
    name: str,
    settings: SensorSettings,
    words: Mapping[str, list[str]],
    usual: Callable[[str], Prior],
    always: Sequence[str] = (),
) -> dict[str, Prior]:
    """Return the prior of each state that the sensor adds; one that is only given is fixed."""
    for key, given in (("estimate", settings.estimate), ("calibration", settings.calibration)):
        known = words if key == "estimate" else [w for w in words if words[w] == [w]]
        for word in given:
            if word not in known:
                hint = "it needs vx and vy in fields" if word == "slip" else suggest(word, known)
                raise ConfigError(f"sensors.{name}.{key}", f"this sensor has no {word}; {hint}")
    estimated = [*always, *(state for word in settings.estimate for state in words[word])]
    result = {}
    for state in dict.fromkeys([*estimated, *settings.calibration]):
        given_prior = vars(settings.calibration.get(state, CalibrationSettings()))
        chosen = {key: value for key, value in given_prior.items() if value is not None}
        prior = usual(state)._replace(**chosen)
        result[state] = prior if state in estimated else Prior(prior.value, 0.0)
    return result


def add_states(system: Augmentation, name: str, chosen: Mapping[str, Prior]) -> None:
    for state, prior in chosen.items():
        system.add_state(
            f"{name}.{state}",
            prior.value,
            prior.sigma,
            walk=prior.walk,
            correlation_time=prior.time,
            is_angle=state == "heading_offset",
        )
