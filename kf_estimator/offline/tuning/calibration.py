"""Biases and scales as a pass has learnt them, and what an implausible one means."""

from __future__ import annotations

import math
from collections.abc import Iterator

from kf_estimator.config.writing import rounded
from kf_estimator.fusion.sensors.calibration import is_lasting
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.offline.tuning.scoring import Pass

_LEAST_SHARE_OF_PRIOR = 0.1  # a bias or scale is not quite the same on the next run
_PLAUSIBLE_SIGMAS = 2.5

_SCALES = {
    "vx": "the wheels' radius, the encoder's counts or the gear ratio in its driver",
    "vyaw": "the track width in its driver; a skid-steer robot turns less than its wheels say",
    "range": "the units of the ranges and of the landmarks' places",
}


def learnt_values(system: System, result: Pass) -> dict[str, float]:
    """Return starting values for the states of which the pass has learnt something new."""
    # Nothing tests the attitude of an IMU alone, so its priors stay unless they are plainly off.
    values, is_testable = {}, not (isinstance(system, RobotSystem) and system.unaided)
    for name, sensor in system.sensors.items():
        for state, prior in sensor.priors.items():
            value, sigma = result.calibration.get(f"{name}.{state}", (0.0, math.inf))
            least = _LEAST_SHARE_OF_PRIOR * sensor.usual_prior(state).sigma
            start = rounded(min(max(2 * sigma, least), prior.sigma), 2)
            is_new = (is_testable and start < 0.7 * prior.sigma) or (
                abs(value - prior.value) > prior.sigma * (1 if is_testable else 2)
            )
            if is_lasting(state, prior) and sigma < 0.5 * prior.sigma and is_new:
                key = f"sensors.{name}.calibration.{state}"
                digits = max(1, 1 - math.floor(math.log10(max(sigma, 1e-3 * least, 1e-12))))
                values[f"{key}.value"], values[f"{key}.sigma"] = round(value, digits), start
    return values


def implausible(system: System, result: Pass) -> Iterator[str]:
    for name, sensor in system.sensors.items():
        for state, prior in sensor.priors.items():
            value, sigma = result.calibration.get(f"{name}.{state}", (0.0, math.inf))
            usual = sensor.usual_prior(state)
            is_far = abs(value - usual.value) > _PLAUSIBLE_SIGMAS * usual.sigma + 2 * sigma
            if prior.sigma and is_lasting(state, prior) and is_far:
                meaning = _meaning(state, value, sensor.settings.type)
                yield f"{name}: its {state} is learnt as {value:.3g}: {meaning}"


def _meaning(state: str, value: float, sensor_type: str) -> str:
    field, _, kind = state.rpartition("_")
    if kind == "scale":
        causes = _SCALES.get(field, "its units") if sensor_type != "imu" else "its units and range"
        causes = "its sign and its mount" if value < 0 else causes
        return (
            f"it reads {value:.2g} times what the other sensors show. Check {causes};"
            " if that is right, the others are off by the inverse"
        )
    if state == "slip":
        return f"it travels {math.degrees(value):.0f}° off its x axis. Check the yaw of the mounts"
    return "by the other sensors it reads that much too high. Check its zero and its mount"
