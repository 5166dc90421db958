"""From settings to models: the states, the process, the prior, the sensors and the filter."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from kf_estimator import core
from kf_estimator.core.arrays import Array, covariance_fault
from kf_estimator.core.spaces import MAX_DIMENSION
from kf_estimator.fusion.rows import NativePart, Scrutiny
from kf_estimator.fusion.sensors import calibration
from kf_estimator.fusion.sensors.base import Sensor, Surroundings
from kf_estimator.fusion.sensors.generic import GenericSensor
from kf_estimator.fusion.sensors.parts import Channel, Part
from kf_estimator.fusion.settings import (
    MAX_SENSORS,
    OTHERS,
    ConfigError,
    Settings,
    suggest,
)
from kf_estimator.fusion.systems import filters, own_model
from kf_estimator.fusion.systems.scrutiny import scrutiny_of
from kf_estimator.models.custom import Model
from kf_estimator.models.fields import GROUP_OF


class System:
    """Everything about an estimator that readings do not change."""

    default_alpha, is_centred = 1.0, False

    def __init__(self, config: Settings, surroundings: Surroundings) -> None:
        if not 0 < len(config.sensors) <= MAX_SENSORS:
            raise ConfigError("sensors", f"give 1 to {MAX_SENSORS}, not {len(config.sensors)}")
        self.config, self.surroundings = config, surroundings
        self.sensors: dict[str, Sensor] = {}
        self.input_size, self.input_sensor = 0, ""
        self.modes: dict[str, core.ProcessModel] = {}
        """The processes of an IMM."""

    def _assemble(self, system: core.Augmentation, order: Sequence[Sensor]) -> None:
        def add_states(sensor: Sensor) -> None:
            calibration.add_states(system, sensor.name, sensor.priors)

        self._for_each(order, add_states)
        self._adapt_process(system)
        self._for_each(order, lambda sensor: sensor.attach(system))
        self.process, self.mean, self.covariance = system.process, system.mean, system.covariance
        self.space = system.process.space
        self.processes = [self.process]
        """By `tracking.state.MOVING` and those after it."""

    def _lay_out(self, *sensorless: Part) -> None:
        """Give each part its number, and the tables their widths."""
        owned = [(name, part) for name, sensor in self.sensors.items() for part in sensor.parts]
        self.channels = [part for _, part in owned if isinstance(part, Channel)]
        owned += [("", part) for part in sensorless]
        self.parts = [part for _, part in owned]
        self.row_width = max(part.row_width for part in self.parts)
        self.record_width = max(part.record_width for part in self.parts)
        self.memory_width = max(part.memory.WIDTH for part in self.parts)
        for index, (name, part) in enumerate(owned):
            part.take_place(name, index, self.row_width)
        *starts, self.field_count = itertools.accumulate(
            (len(channel.used) for channel in self.channels), initial=0
        )
        self.first_fits = {c.index: k for c, k in zip(self.channels, starts, strict=True)}
        """By channel, the place of its first field among all channels' fields."""
        self.numbers = {name: number for number, name in enumerate([*self.sensors, ""])}
        # The inertial model's IMU goes first among equal stamps, since it covers the time before.
        ranked = sorted(self.sensors, key=lambda name: (name != self.input_sensor, name))
        self.ranks = {name: rank for rank, name in enumerate(ranked)}

    def channel(self, index: int) -> Channel:
        part = self.parts[index]
        assert isinstance(part, Channel)
        return part

    @functools.cached_property
    def native_parts(self) -> list[NativePart]:
        """The parts as the loop sees them. Asking for them compiles, or loads, their models."""
        return [self._native_part(part) for part in self.parts]

    def _native_part(self, part: Part) -> NativePart:
        native = part.native(self.process.domain).replace(sensor=self.numbers[part.sensor])
        if (sensor := self.sensors.get(part.sensor)) is None:
            return native.replace(scrutiny=Scrutiny())
        return native.replace(
            scrutiny=scrutiny_of(sensor, part),
            first_fit=self.first_fits.get(part.index, 0),
            is_first=part is sensor.parts[0],
            is_last=part is sensor.parts[-1],
            timeout=sensor.settings.timeout,
            starts_estimate=sensor.starts_estimate,
        )

    def _adapt_process(self, system: core.Augmentation) -> None:
        """Let the process read the sensors' states."""

    def _for_each(self, sensors: Sequence[Sensor], step: Callable[[Sensor], None]) -> None:
        for sensor in sensors:
            try:
                step(sensor)
            except ConfigError:
                raise
            except ValueError as error:
                hint = (
                    f"; at most {MAX_DIMENSION} states fit" if "coordinates" in str(error) else ""
                )
                raise ConfigError(f"sensors.{sensor.name}", f"{error}{hint}") from None

    def _check_states(self, names: Sequence[str]) -> None:
        config = self.config
        grouped = [*names, OTHERS, *(GROUP_OF[name] for name in names if name in GROUP_OF)]
        for key in (
            "process_noise",
            "initial_sigma",
            "initial_state",
            "process_correlation",
            "initial_correlation",
        ):
            given = getattr(config, key)
            known = grouped if key in ("process_noise", "initial_sigma") else names
            pairs = given.items() if isinstance(given, Mapping) else ()
            for name in (n for k, v in pairs for n in (k, *(v if isinstance(v, Mapping) else ()))):
                if name not in known:
                    problem = f"{config.model} has no such state; {suggest(name, known)}"
                    raise ConfigError(f"{key}.{name}", problem)

    def _correlated(self, key: str, names: Sequence[str], sigmas: Sequence[float]) -> Array:
        correlation = np.eye(len(names))
        for first, others in getattr(self.config, key).items():
            for second, value in others.items():
                i, j = names.index(first), names.index(second)
                correlation[i, j] = correlation[j, i] = value if i != j else 1.0
        if fault := covariance_fault(correlation):
            raise ConfigError(key, f"the matrix {fault}")
        return correlation * np.outer(sigmas, sigmas)

    def new_filter(self, mean: Array, covariance: Array) -> core.Filter:
        config, start = self.config, (self.process, mean, covariance)
        sensors = [channel.model for channel in self.channels]
        try:
            if config.filter == "imm":
                return filters.multiple_model_filter(config, self.modes, start[1:], sensors)
            if config.filter == "grid":
                return core.GridFilter(*start, cells=config.cells)
            if config.filter == "pf":
                return self._particle_filter(mean, covariance)
            usual = self.default_alpha, self.is_centred
            return filters.kalman_filter(config.filter, config, start, sensors, *usual)
        except ConfigError:
            raise
        except ValueError as error:
            raise ConfigError(
                "filter", f"{config.filter} cannot serve {config.model}: {error}"
            ) from None

    def _particle_filter(self, mean: Array, covariance: Array) -> core.Filter:
        return filters.particle_filter(self.config, (self.process, mean, covariance))

    def give_process(self, estimator: core.Filter, which: int) -> None:
        if isinstance(estimator, core.InteractingMultipleModel):
            for mode, process in zip(estimator.filters, self.modes.values(), strict=True):
                mode.process = process
        else:
            estimator.process = self.processes[which]


class CustomSystem(System):
    """A user's own model, with generic sensors."""

    def __init__(self, config: Settings, surroundings: Surroundings, model: Model) -> None:
        super().__init__(config, surroundings)
        process, space = model.process, model.process.space
        self._check_states(space.names)
        self.input_size = len(model.inputs)
        for name, settings in config.sensors.items():
            if settings.type != "generic":
                raise ConfigError(f"sensors.{name}.type", "your own model takes generic sensors")
            self.sensors[name] = GenericSensor(name, config, surroundings, process.domain[1], model)

        for name, mode in model.modes.items() if config.filter == "imm" else ():
            self.modes[name] = own_model.for_mode(config, model, mode, self.sensors)
        system = own_model.configured(config, model, process)
        self._assemble(system, list(self.sensors.values()))
        own_model.require_independence_of_steps(config, system, self.input_size)
        self._lay_out()
