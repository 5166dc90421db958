"""Compiling, or loading from the cache, before the first message instead of during it."""

from __future__ import annotations

import numpy as np

from kf_estimator.core import ExtendedKalmanFilter, Filter, MeasurementModel
from kf_estimator.core.arrays import Array
from kf_estimator.core.mixture import GaussianSumFilter
from kf_estimator.core.resampling import resample
from kf_estimator.core.weighted import WeightedPointFilter
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.robot_system import RobotSystem
from kf_estimator.fusion.sensors.noise import NoiseRule
from kf_estimator.fusion.settings import SensorSettings
from kf_estimator.fusion.track import Track


def warm_up(track: Track) -> None:
    """Take each step once, on a track that is thrown away."""
    system, process = track.system, track.system.process
    u = np.array(track.inputs)
    models = [channel.model for sensor in system.sensors.values() for channel in sensor.channels]
    filters: list[Filter] = [track.filter]
    if isinstance(system, RobotSystem):
        models += [system.twist, system.acceleration]
        u = np.concatenate([u, [1.0, 0.0, 0.0, 0.0]])  # serves as any message's arguments
        system.acceleration.linearize(process.domain, system.mean, u)
        if any(sensor.type == "gnss" for sensor in system.config.sensors.values()):
            Datum(0.0, 0.0).to_local(0.0, 0.0, 0.0)
        if system.sought:
            filters.append(GaussianSumFilter(process, system.mean, system.covariance))
    else:
        for model in (process, *models):
            model.check_at(process.domain, system.mean, u, 0.0, 0.01)
        if system.config.filter in ("pf", "grid"):  # which recover through this one
            filters.append(ExtendedKalmanFilter(process, system.mean, system.covariance))
    if system.config.filter == "pf":
        resample(np.ones(1), np.random.default_rng(0))
    NoiseRule(SensorSettings(), ["px"], [0]).covariance(None)
    for each in filters:
        _step(each, models, u)


def _step(estimator: Filter, models: list[MeasurementModel], u: Array) -> None:
    nothing, none = np.zeros(0), np.zeros(0, np.int64)
    estimator.predict(0.01, u)
    for model in models:
        # A joint density takes no missing values, and needs no compiling.
        if model.density is None or not isinstance(estimator, WeightedPointFilter):
            estimator.update(model, np.full(model.space.size, np.nan), u)
    estimator.moments()
    if hasattr(estimator, "restart"):
        estimator.restart(none, nothing, none, np.zeros((0, 0)))
