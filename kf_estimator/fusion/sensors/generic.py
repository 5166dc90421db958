"""Named fields of any message, as a measurement or as the model's input."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from kf_estimator.core import (
    Angle,
    Augmentation,
    LinearMeasurement,
    MeasurementModel,
    Product,
    Vector,
)
from kf_estimator.core.spaces import Space
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import ValuesReading
from kf_estimator.fusion.sensors import calibration
from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.fusion.sensors.channel import Channel
from kf_estimator.fusion.settings import Settings, suggest
from kf_estimator.models.custom import Model

if TYPE_CHECKING:
    from kf_estimator.fusion.track import Track


class GenericSensor(Sensor):
    readings = (ValuesReading,)

    def __init__(self, name: str, config: Settings, states: Space, model: Model | None) -> None:
        super().__init__(name, config)
        settings = self.settings
        if sum(map(bool, (settings.measurement, settings.states, settings.inputs))) != 1:
            raise self.error("type", "a generic sensor needs one of measurement, states and inputs")
        self._model: MeasurementModel | None = None
        if settings.inputs:
            self._inputs = self._places("inputs", settings.inputs, model.inputs if model else ())
            outputs = settings.inputs
        else:
            self._model = self._named(model) if settings.measurement else self._direct(states)
            outputs = self._model.space.names
            if self._model.space.size != len(outputs):
                raise self.error("measurement", "its outputs must be numbers or angles")
        if len(settings.fields) != len(outputs):
            raise self.error("fields", f"name one field of the message for each of {list(outputs)}")
        self.observes = frozenset(settings.states)
        self._check_keys(outputs)
        words = calibration.offered("generic", outputs if self._model else ())
        self.priors = calibration.priors(name, settings, words)

    def _places(self, key: str, names: tuple[str, ...], known: tuple[str, ...]) -> list[int]:
        for name in names:
            if name not in known:
                raise self.error(key, f"the model has no {name}; {suggest(name, known)}")
        return [known.index(name) for name in names]

    def _named(self, model: Model | None) -> MeasurementModel:
        known = model.measurements if model else {}
        self._places("measurement", (self.settings.measurement,), tuple(known))
        return known[self.settings.measurement]

    def _direct(self, space: Space) -> MeasurementModel:
        names = self.settings.states
        self._places("states", names, space.names)
        stored = [space.stored_index(name) for name in names]
        if any(0 <= index - ~entry < 4 for index in stored for entry in space.layout if entry < 0):
            raise self.error("states", "a rotation cannot be measured by parts; use a pose sensor")
        if self.settings.noise is None:
            raise self.error("noise", "give the sigma with which the states are measured")
        outputs = [
            Angle(n) if i in space.layout else Vector(n) for n, i in zip(names, stored, strict=True)
        ]
        return LinearMeasurement(np.eye(space.size)[stored], 1.0, outputs=Product(*outputs))

    def attach(self, system: Augmentation) -> None:
        if self._model is None:
            return
        model, settings = self._with_additive_states(system, self._model), self.settings
        is_set = any(
            each is not None
            for each in (settings.noise, settings.noise_scale, settings.noise_floor)
        )
        if is_set and not model.is_additive:
            raise self.error("noise", "the model takes its noise as an argument; set it there")
        self._stated = tuple(model.noise.ravel().tolist())
        channel = Channel(self.name, settings, model, model.space.names)
        if not is_set:
            channel.keep_model_noise()
        self.channels.append(channel)

    def fuse(self, reading: ValuesReading, stamp: int, track: Track) -> None:
        values = reading.values
        if len(values) != len(self.settings.fields):
            raise Unusable(Problem.MALFORMED, f"{len(values)} values for {self.settings.fields}")
        if self._model is not None:
            track.update(self.channels[0].measure(values, self._stated))
            return
        if not math.hypot(*values) < math.inf:
            raise Unusable(Problem.BAD_VALUE, f"the input is {values}")
        inputs = list(track.inputs)
        for place, value in zip(self._inputs, values, strict=True):
            inputs[place] = float(value)
        track.set_input(tuple(inputs))
