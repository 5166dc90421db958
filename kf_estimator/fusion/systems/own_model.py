"""What the settings change in a user's own model: its noise, its clock and its added states."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kf_estimator import core
from kf_estimator.core.arrays import Array, covariance_fault
from kf_estimator.core.models.evaluation import DIFFUSION, ROW
from kf_estimator.core.models.functions import Role
from kf_estimator.fusion.sensors import calibration
from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.fusion.settings import ConfigError, Settings, for_field, suggest
from kf_estimator.models.custom import Model

_OWN_KEYS = ("model_period", "estimate_parameters", "coloured_noise", "roughening")
_INSTANT, _PARTS = 1e-3, 16  # so many seconds are predicted at once, and in so many parts


@contextlib.contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except ConfigError:
        raise
    except ValueError as error:
        raise ConfigError(key, str(error)) from None


def configured(config: Settings, model: Model, process: core.ProcessModel) -> core.Augmentation:
    """Return the model's process, or one of its modes, and the prior, as the settings say."""
    space, mean, process = process.space, model.mean.copy(), process.changed()  # our own copy
    for name, value in config.initial_state.items():
        mean[space.stored_index(name)] = value
    sigmas = _sigmas(config, "initial_sigma", space.names)
    covariance = _overridden(config, "initial_correlation", space.names, model.covariance, sigmas)
    if config.process_noise is not None or config.process_correlation:
        with _blaming(
            "process_noise" if config.process_noise is not None else "process_correlation"
        ):
            process = _with_noise(config, process)
    if config.model_period is not None:
        with _blaming("model_period"):
            process = process.with_period(config.model_period)
    with _blaming("initial_state"):
        system = core.Augmentation(process, mean, covariance)
    _estimate_parameters(config, model, system)
    for name, given in config.coloured_noise.items():
        with _blaming(f"coloured_noise.{name}"):
            if (
                given.sigma is None
                or given.time is None
                or (given.value, given.walk) != (None, None)
            ):
                raise ValueError("it takes a sigma and a time, and nothing else")
            system.colour_process_noise(given.sigma**2, correlation_time=given.time, states=[name])
    return system


def for_mode(
    config: Settings, model: Model, process: core.ProcessModel, sensors: Mapping[str, Sensor]
) -> core.ProcessModel:
    """Return one mode of an IMM, with all that the settings and the sensors add to it."""
    if process.space != model.process.space:
        raise ConfigError("model", f"its modes differ: {process.space} and {model.process.space}")
    system = configured(config, model, process)
    for name, sensor in sensors.items():
        if sensor.settings.correlation:
            raise sensor.error("correlation", "under imm each mode has another noise; remove it")
        with _blaming(f"sensors.{name}"):
            calibration.add_states(system, name, sensor.priors)
    require_independence_of_steps(config, system, len(model.inputs))
    return system.process


def _sigmas(config: Settings, key: str, names: Sequence[str]) -> Array:
    return np.array([for_field(getattr(config, key), name, np.nan) for name in names], float)


def _overridden(
    config: Settings, key: str, names: Sequence[str], matrix: Array, sigmas: Array
) -> Array:
    """Put the sigmas that are not NaN, and a key's correlations, in place of a matrix's own."""
    kept = np.isnan(sigmas)
    result = np.where(np.outer(kept, kept), matrix, np.diag(np.nan_to_num(sigmas) ** 2))
    spread = np.sqrt(result.diagonal())
    for first, others in getattr(config, key).items():
        for second, value in others.items():
            i, j = names.index(first), names.index(second)
            result[i, j] = result[j, i] = (value if i != j else 1.0) * spread[i] * spread[j]
    if fault := covariance_fault(result):
        raise ConfigError(key, f"the matrix {fault}")
    return result


def _with_noise(config: Settings, process: core.ProcessModel) -> core.ProcessModel:
    names = process.space.names
    sigmas, zeros = _sigmas(config, "process_noise", names), np.zeros(len(names))
    kept, links = np.isnan(sigmas), process.links.copy()
    links[~kept[links[:, ROW].astype(int)], DIFFUSION] = 0.0  # an added state's own walk
    process = process.changed(links=links)
    if process.density is not None and process.is_additive and config.filter not in ("pf", "grid"):
        process = process.with_noise(process.noise)  # all that a Kalman filter sees of it
    if process.is_additive and process.density is None and Role.NOISE not in process.roles:
        return process.with_noise(
            _overridden(config, "process_correlation", names, process.noise, sigmas)
        )
    for first, others in config.process_correlation.items():
        if kept[[names.index(name) for name in (first, *others)]].any():
            raise ValueError(
                "the model's noise is no matrix, so give the correlated states' sigmas"
            )
    given = _overridden(config, "process_correlation", names, np.diag(zeros), sigmas)
    return process.with_noise_adjusted(kept.astype(float), given, zeros)


def _estimate_parameters(config: Settings, model: Model, system: core.Augmentation) -> None:
    owners = [*model.modes.values(), model.process, *model.measurements.values()]
    for name, given in config.estimate_parameters.items():
        with _blaming(f"estimate_parameters.{name}"):
            owner = next((each for each in owners if name in each.parameter_names), None)
            if owner is None:
                known = [each for one in owners for each in one.parameter_names]
                raise ValueError(f"the model has no such parameter; {suggest(name, known)}")
            if name in system.process.space.names:
                raise ValueError("the model has that state already; use initial_sigma")
            if given.sigma is None or given.time is not None:
                raise ValueError("it takes a sigma, and perhaps a value and a walk")
            system.estimate_parameter(name, given.sigma, walk=given.walk or 0.0, of=owner)
            system.mean[-1] = system.mean[-1] if given.value is None else given.value


def require_independence_of_steps(config: Settings, system: core.Augmentation, inputs: int) -> None:
    """Refuse a process that does more in many short steps than in one, since readings cut them."""
    if not _counts_steps(system, inputs):
        return
    remedy = (
        "give `model_period`, the seconds that one of its steps stands for; or write it with"
        " continuous=True, or with dt and noise_per_second=True"
    )
    if len(config.sensors) > 1:
        raise ConfigError(
            "model",
            f"its process or noise is per step, so each sensor's rate would change it: {remedy}",
        )
    warnings.warn(
        f"{config.model} takes a step at each reading, and more in a silence, whatever time has"
        f" passed: {remedy}",
        stacklevel=2,
    )


def _counts_steps(system: core.Augmentation, inputs: int) -> bool:
    process = system.process
    if process.continuous or process.period:
        return False
    (motion, noise), (split_motion, split_noise) = (
        _effect_of_instant(system, np.ones(inputs), parts) for parts in (1, _PARTS)
    )
    with contextlib.suppress(core.ModelError):  # at this input, which may be none of its own
        process.check_at(process.domain, system.mean, np.ones(inputs), 0.0, _INSTANT)
    # What one step leaves at zero, or at rounding, many may reach through other states.
    is_motion = (motion > 1e-7) & (np.abs(split_motion - motion) > 0.6 * motion)
    is_noise = (noise > 0) & ((split_noise > 4 * noise) | (noise > 4 * split_noise))
    return bool(is_motion.any() or is_noise.any())


def _effect_of_instant(system: core.Augmentation, u: Array, parts: int) -> tuple[Array, Array]:
    """Return how far the state and its Jacobian have moved, and the variances that were added."""
    process, state, step = system.process, system.mean, _INSTANT / parts
    whole, noise = np.eye(len(system.covariance)), np.zeros(system.covariance.shape)
    for k in range(parts):
        state, slopes, added = process.linearize(process.domain, state, u, k * step, step)
        whole, noise = slopes @ whole, slopes @ noise @ slopes.T + added
    moved, turned = process.space.minus(state, system.mean), whole - np.eye(len(whole))
    return np.abs([*moved, *turned.flat]), noise.diagonal()


def require_no_own_keys(config: Settings) -> None:
    """Refuse, for a robot, what only a user's own model can take."""
    keys: Mapping[str, object] = {
        **{key: getattr(config, key) for key in _OWN_KEYS},
        "resampling": config.resampling != Settings.resampling,
        **{f"sensors.{n}.correlation": each.correlation for n, each in config.sensors.items()},
    }
    for key in (key for key, value in keys.items() if value):
        raise ConfigError(key, f"it serves a model of your own, not {config.model}")
