"""Compiling, or loading from the cache, before the first message instead of during it."""

from __future__ import annotations

import numpy as np

from kf_estimator.core import ExtendedKalmanFilter, Filter, MeasurementModel
from kf_estimator.core.arrays import NO_MATRIX, Array
from kf_estimator.core.filters.gaussian import GaussianFilter
from kf_estimator.core.filters.mixture import GaussianSumFilter
from kf_estimator.core.filters.resampling import resample
from kf_estimator.core.filters.weighted import WeightedPointFilter
from kf_estimator.core.rotations import IDENTITY
from kf_estimator.fusion.estimate import RobotEstimate
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.health.tally import Tally
from kf_estimator.fusion.lagging import LaggedSmoother
from kf_estimator.fusion.policies.navigator import navigator_for
from kf_estimator.fusion.sensors.noise import covariance_under, noise_rule
from kf_estimator.fusion.settings import SensorSettings
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem


def warm_up(system: System) -> None:
    """Take each step once, on a track that is thrown away."""
    navigator, process, u = navigator_for(system), system.process, np.zeros(system.input_size)
    models, filters = [each.model for each in system.channels], [navigator.track.filter]
    if isinstance(estimate := navigator.estimate(), RobotEstimate):
        assert isinstance(system, RobotSystem)
        u = np.concatenate([u, np.ones(system.row_width)])  # serves as any message's arguments
        _ = estimate.as_odometry, estimate.acceleration
        covariance_under(noise_rule(SensorSettings(), ["px"], [0], lambda _: 1.0), IDENTITY, [1.0])
        if any(sensor.type == "gnss" for sensor in system.config.sensors.values()):
            Datum(0.0, 0.0).to_local(0.0, 0.0, 0.0)
        if system.sought:
            filters.append(GaussianSumFilter(process, system.mean, system.covariance))
    else:
        for model in (process, *system.modes.values(), *models):
            model.check_at(process.domain, system.mean, u, 0.0, 0.01)
        if system.config.filter in ("pf", "grid"):  # which recover through this one
            filters.append(ExtendedKalmanFilter(process, system.mean, system.covariance))
    if system.config.filter == "pf":
        resample(np.ones(1), np.random.default_rng(0))
    navigator.advance(0)
    if system.config.smoothing_lag:
        LaggedSmoother(system).warm_up()
    Tally(system).add(NO_MATRIX, NO_MATRIX)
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
    if isinstance(estimator, GaussianFilter | GaussianSumFilter):
        estimator.restart(none, nothing, none, np.zeros((0, 0)))
