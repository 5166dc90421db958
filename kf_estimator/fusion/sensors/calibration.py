"""A sensor's `estimate:` list as augmented states."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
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
_GNSS_DRIFT_SIGMA = {"px": 2.0, "py": 2.0, "pz": 4.0}


class Prior(NamedTuple):
    value: float
    sigma: float
    walk: float = 0.0
    time: float = math.inf


def default_prior(sensor_type: str, name: str) -> Prior:
    field, _, kind = name.rpartition("_")
    if kind == "bias" and sensor_type in ("odometry", "twist"):  # far less than a gyro's
        return Prior(0.0, 0.01, 1e-5)
    if kind == "bias":
        return Prior(0.0, for_field(_BIAS_SIGMA, field, 0.05), for_field(_BIAS_WALK, field, 1e-5))
    if kind == "scale":
        return Prior(1.0, 0.1, 1e-5)
    if kind == "drift":
        sigmas = _GNSS_DRIFT_SIGMA if sensor_type == "gnss" else _DRIFT_SIGMA
        return Prior(
            0.0, for_field(sigmas, field, 0.1), time=20.0 if sensor_type == "gnss" else 60.0
        )
    return Prior(0.0, math.pi, 1e-4) if name == "heading_offset" else Prior(0.0, 0.1, 1e-5)


def is_unknown_offset(state: str, prior: Prior) -> bool:
    return state in ("heading_offset", "pz_bias") and prior.sigma >= 1.0


def is_lasting(state: str, prior: Prior) -> bool:
    """Say whether a state is the sensor's own, and not relative to where the robot seemed to be."""
    return not (state.endswith("_drift") or is_unknown_offset(state, prior))


def offered(sensor_type: str, measured: Sequence[str]) -> dict[str, list[str]]:
    """Return each word that `estimate` may hold for these fields, and the states that it adds."""
    posed = [f for f in measured if f in fields.POSE and sensor_type != "generic"]
    others = [f for f in measured if f not in posed]
    scalable = [] if sensor_type == "generic" else [f for f in others if f != "bearing"]
    biased = measured if sensor_type in ("barometer", "depth") else others
    # Wheels read zero sideways, which has neither a scale nor a bias.
    is_idle = {"vy", "vz"} if "vx" in measured and sensor_type != "generic" else set()
    words = {}
    for kind, chosen in (("bias", biased), ("scale", scalable), ("drift", measured)):
        words[kind] = [f"{field}_{kind}" for field in chosen if field not in is_idle]
        words.update({f"{field}_{kind}": [f"{field}_{kind}"] for field in chosen})
    if "yaw" in posed:
        words["heading_offset"] = ["heading_offset"]
    if {"vx", "vy"} <= set(scalable) and sensor_type != "gnss_velocity":
        words["slip"] = ["slip"]
    return {word: states for word, states in words.items() if states}


def priors(
    name: str, settings: SensorSettings, words: Mapping[str, list[str]], always: Sequence[str] = ()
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
        prior = default_prior(settings.type, state)._replace(**chosen)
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
