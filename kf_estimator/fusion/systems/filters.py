"""The filter that the settings name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from kf_estimator import core
from kf_estimator.core.arrays import Array
from kf_estimator.core.filters.extended import require_linear
from kf_estimator.core.filters.gaussian import GaussianFilter
from kf_estimator.core.filters.sigma_points import SigmaPoints
from kf_estimator.fusion.settings import OTHERS, ConfigError, Settings, for_field, suggest

Start = tuple[core.ProcessModel, Array, Array]


def kalman_filter(
    name: str,
    config: Settings,
    start: Start,
    sensors: Sequence[core.MeasurementModel],
    default_alpha: float = 1.0,
    is_centred: bool = False,
) -> GaussianFilter:
    if name in ("ukf", "srukf"):
        kind = core.UnscentedKalmanFilter if name == "ukf" else core.SquareRootUnscentedKalmanFilter
        return kind(*start, points=_points(config, default_alpha), centred=is_centred)
    if name == "kf":
        for sensor in sensors:
            require_linear(sensor)
        return core.KalmanFilter(*start)
    order, iterations = {"ekf": (1, 1), "ekf2": (2, 1), "iekf": (1, 10)}[name]
    return core.ExtendedKalmanFilter(*start, order=order, iterations=iterations)


def _points(config: Settings, default_alpha: float) -> SigmaPoints:
    if config.sigma_points == "scaled":
        return core.ScaledPoints(config.alpha or default_alpha, config.beta, config.kappa)
    if config.alpha is not None or (config.kappa and config.sigma_points != "julier"):
        key = "kappa" if config.alpha is None else "alpha"
        raise ConfigError(key, f"{config.sigma_points} points have none; remove it")
    if config.sigma_points == "julier":
        return core.JulierPoints(config.kappa or None)
    return core.CubaturePoints() if config.sigma_points == "cubature" else core.SimplexPoints()


def particle_filter(config: Settings, start: Start) -> core.ParticleFilter:
    return core.ParticleFilter(
        *start,
        particles=config.particles or 2000,
        resampling=config.resampling,
        threshold=config.resample_below,
        roughening=0.05 if config.roughening is None else config.roughening,
        seed=config.seed,
    )


def multiple_model_filter(
    config: Settings,
    modes: Mapping[str, core.ProcessModel],
    prior: tuple[Array, Array],
    sensors: Sequence[core.MeasurementModel],
) -> core.InteractingMultipleModel:
    if len(modes) < 2:
        raise ValueError("it takes a model of your own whose process is several modes, by name")
    for name in config.dwell if isinstance(config.dwell, Mapping) else ():
        if name not in (*modes, OTHERS):
            raise ConfigError(f"dwell.{name}", f"there is no such mode; {suggest(name, modes)}")
    filters = [
        kalman_filter(config.mode_filter, config, (each, *prior), sensors)
        for each in modes.values()
    ]
    dwell = [for_field(config.dwell, name, 10.0) for name in modes]
    return core.InteractingMultipleModel(filters, dwell=dwell)
