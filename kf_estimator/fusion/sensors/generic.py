"""Named fields of any message, as a measurement or as the model's input."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from kf_estimator.core import (
    Angle,
    Augmentation,
    LinearMeasurement,
    MeasurementModel,
    Product,
    Vector,
)
from kf_estimator.core.arrays import Array
from kf_estimator.core.spaces import Space
from kf_estimator.fusion import rows
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import Covariance, ValuesReading
from kf_estimator.fusion.sensors import calibration
from kf_estimator.fusion.sensors.base import Sensor, Surroundings
from kf_estimator.fusion.sensors.parts import AT_BASE, Channel, Content, Part
from kf_estimator.fusion.settings import PerField, SensorSettings, Settings, for_field, suggest
from kf_estimator.models.custom import Model


class GenericSensor(Sensor):
    readings = (ValuesReading,)

    def __init__(
        self,
        name: str,
        config: Settings,
        surroundings: Surroundings,
        states: Space,
        model: Model | None,
    ) -> None:
        super().__init__(name, config, surroundings)
        self._stated: Covariance = None
        self._weighs_densities = config.filter in ("pf", "grid")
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
        measured = outputs if self._model else ()
        words = calibration.words_for("bias", measured) | calibration.words_for("drift", measured)
        self.priors = calibration.priors(name, settings, words, self.usual_prior)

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
            self.parts.append(Part(self.name, rows.INPUT, self._values, self._inputs))
            return
        model, usual = self._model.changed(), None  # a copy, which no one else can change
        if self.settings.states:
            self._stated, usual = tuple(model.noise.ravel().tolist()), self.usual_sigma
        else:
            model = self._with_given_noise(model)
        model = self._with_correlation(system, self._with_additive_states(system, model))
        settings = self._keeping_rule_of(model)
        self.parts.append(
            Channel(self.name, self._values, settings, model, model.space.names, usual)
        )

    def _each(self, given: PerField, default: float) -> Array:
        assert self._model is not None
        return np.array(
            [for_field(given, name, default) for name in self._model.space.names], float
        )

    def _with_given_noise(self, model: MeasurementModel) -> MeasurementModel:
        """Apply `noise`, `noise_scale` and `noise_floor` to a matrix and a function alike."""
        settings = self.settings
        if (settings.noise, settings.noise_scale, settings.noise_floor) == (None, None, None):
            return model
        if model.density is not None and model.is_additive and not self._weighs_densities:
            model = model.with_noise(model.noise)  # all that a Kalman filter sees of it
        sigmas, scales = self._each(settings.noise, math.nan), self._each(settings.noise_scale, 1.0)
        given, floors = np.nan_to_num(sigmas * scales), self._each(settings.noise_floor, 0.0)
        try:
            return model.with_noise_adjusted(
                scales * np.isnan(sigmas), np.diag(given**2), floors**2
            )
        except ValueError as error:
            raise self.error("noise", str(error)) from None

    def _with_correlation(self, system: Augmentation, model: MeasurementModel) -> MeasurementModel:
        given, states = self.settings.correlation, system.process.domain[1].names
        if not given:
            return model
        if self.settings.states:
            raise self.error("correlation", "it needs one of the model's own measurements")
        shares = np.zeros((len(states), model.space.dimension))
        for state, row in zip(
            given, self._places("correlation", tuple(given), states), strict=True
        ):
            columns = self._places(f"correlation.{state}", tuple(given[state]), model.space.names)
            shares[row, columns] = list(given[state].values())
        try:
            variances = np.outer(
                system.process.noise.diagonal()[: len(states)], model.noise.diagonal()
            )
            return system.correlate_noise(model, shares * np.sqrt(variances))
        except ValueError as error:
            raise self.error("correlation", str(error)) from None

    def _keeping_rule_of(self, model: MeasurementModel) -> SensorSettings:
        """A gate in the settings leaves the model its own tail, and a tail its own gate."""
        settings, (gate, gate_sigmas, tail) = self.settings, model.outlier_rule
        if settings.gate or settings.gate_sigmas:
            return dataclasses.replace(settings, tail=settings.tail or tail)
        tail = settings.tail or tail
        return dataclasses.replace(settings, gate=gate, gate_sigmas=gate_sigmas, tail=tail)

    def _values(self, reading: ValuesReading, stamp: int) -> Content:
        values = reading.values
        if len(values) != len(self.settings.fields):
            raise Unusable(Problem.MALFORMED, f"{len(values)} values for {self.settings.fields}")
        if self._model is None and not math.hypot(*values) < math.inf:
            raise Unusable(Problem.BAD_VALUE, f"the input is {values}")
        return values, self._stated, AT_BASE, ()
