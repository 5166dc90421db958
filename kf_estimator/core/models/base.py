"""Process and measurement models: x' = f(x, u, t, dt, p, w) and z = h(x, u, t, p, v).

A function takes the state first and then, by name and in any order, only what it needs: the
input `u`, the time `t`, the step `dt`, the parameters `p`, and the noise `w` or `v`. If it does
not take the noise, the noise is added to its result.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, KeysView, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import EMPTY, Array, as_covariance, as_vector, covariance_fault
from kf_estimator.core.consistency import nis_quantile
from kf_estimator.core.errors import ModelError
from kf_estimator.core.models.densities import Density, is_density
from kf_estimator.core.models.evaluation import NativeModel, evaluate_many, linearize, linearize_at
from kf_estimator.core.models.functions import Role, UserFunction
from kf_estimator.core.models.integration import runge_kutta, runge_kutta_jacobian
from kf_estimator.core.native import Routine, direct
from kf_estimator.core.spaces import Space, Vector

Function = Callable[..., Any] | Routine
AnyModel = TypeVar("AnyModel", bound="BaseModel")

_ROUTINE_FIELDS = ("function", "jacobian", "hessian", "noise_function")


def _read_noise(noise: Any, size: int | None) -> tuple[Array, Density | None]:
    if not is_density(noise):
        return as_covariance(noise, "the noise covariance", size), None
    density = Density(noise, size)
    mean, covariance = density.moments()
    if (np.abs(mean) > 0.02 * np.sqrt(covariance.diagonal())).any():
        raise ValueError(
            f"the noise has mean {mean}: centre it, and add the mean in the model's function"
        )
    return covariance, density


class BaseModel:
    """What the two kinds of model share. Models do not change: `with_…` returns a new one."""

    is_linear = False
    continuous = False
    noise_per_second = False

    def __init__(
        self,
        functions: Sequence[Function | None],
        noise: Any,
        space: Space | Sequence[str] | None,
        parameters: Mapping[str, float] | ArrayLike,
        compiled: bool,
    ) -> None:
        varies = (callable(noise) or isinstance(noise, Routine)) and not is_density(noise)
        self._functions: dict[Role, UserFunction | Routine] = {
            role: each if isinstance(each, Routine) else UserFunction(each, role, compiled=compiled)
            for role, each in zip(Role, [*functions, noise if varies else None], strict=True)
            if each is not None
        }
        main = self._functions[Role.FUNCTION]
        self.is_additive = isinstance(main, Routine) or not main.takes("w")
        if space is not None and not isinstance(space, Space):
            space = Vector(space) if isinstance(space, str) else Vector(*space)
        if varies:
            if space is None or not self.is_additive:
                raise ValueError("noise given as a function needs named components and no w or v")
            noise = 0.0
        size = space.dimension if space and self.is_additive else None
        self.noise, self.density = _read_noise(noise, size)
        self.space = self._own_space = space or Vector(len(self.noise))
        self.parameter_names = tuple(parameters) if isinstance(parameters, Mapping) else ()
        values = list(parameters.values()) if isinstance(parameters, Mapping) else parameters
        self.parameters = as_vector(values, "parameters")
        self.parameter_sources = np.full(len(self.parameters), -1)
        self.links = np.zeros((0, 8))
        self._extras: dict[str, Any] = {}
        self._native: NativeModel | None = None
        self._native_domain: tuple[Space, Space] | None = None

    @property
    def roles(self) -> KeysView[Role]:
        """Which of its functions the model was given."""
        return self._functions.keys()

    def changed(self: AnyModel, **attributes: Any) -> AnyModel:
        """Return a copy with other attributes, unchecked."""
        changed = object.__new__(type(self))
        changed.__dict__.update(self.__dict__, _native=None, _native_domain=None, **attributes)
        return changed

    def with_noise(self: AnyModel, noise: Any) -> AnyModel:
        """Return the same model with other noise, compiling nothing."""
        return self.with_checked_noise(*_read_noise(noise, len(self.noise)))

    def with_checked_noise(
        self: AnyModel, noise: Array, density: Density | None = None
    ) -> AnyModel:
        changed = self.changed(noise=noise, density=density)
        if Role.NOISE in self._functions:
            changed._functions = {r: f for r, f in self._functions.items() if r != Role.NOISE}
        elif self._native is not None:
            changed._native = self._native.replace(noise=noise)
            changed._native_domain = self._native_domain
        return changed

    def with_parameters(self: AnyModel, **values: float) -> AnyModel:
        """Return the same model with other values of `p`, compiling nothing."""
        parameters = self.parameters.copy()
        for name, value in values.items():
            parameters[self.parameter_index(name)] = value
        return self.changed(parameters=parameters)

    def without_jacobian(self: AnyModel) -> AnyModel:
        """Return the same model, differentiated numerically."""
        return self.changed(
            _functions={r: f for r, f in self._functions.items() if r != Role.JACOBIAN}
        )

    def reading_only(self: AnyModel, coordinates: Sequence[int]) -> AnyModel:
        """Promise that the result depends on these coordinates alone, to differentiate faster."""
        return self.changed(_extras={**self._extras, "reads": sorted(set(coordinates))})

    def parameter_index(self, name: str) -> int:
        if name not in self.parameter_names:
            raise ValueError(f"the model has no parameter {name!r}; it has {self.parameter_names}")
        return self.parameter_names.index(name)

    def _shape(self, role: Role, visible: Space) -> tuple[int, ...]:
        rows, columns = self._own_space.dimension, visible.dimension
        values = (rows if self.continuous else self._own_space.size,)
        return (values, (rows, columns), (rows, columns, columns), (rows, rows))[role]

    def native(self, domain: tuple[Space, Space]) -> NativeModel:
        """Return the model for compiled code, given a process's `domain`."""
        if self._native is not None and self._native_domain is domain:
            return self._native
        states, visible = domain
        addresses = dict.fromkeys(_ROUTINE_FIELDS, 0)
        callbacks = [0] * len(Role)
        for role, function in self._functions.items():
            if isinstance(function, Routine):
                addresses[_ROUTINE_FIELDS[role]] = function.address
            else:
                addresses[_ROUTINE_FIELDS[role]] = function.address(self._shape(role, visible))
                callbacks[role] = function.callback
        if (
            self.parameter_sources >= 0
        ).any():  # given derivatives know nothing of unknown parameters
            addresses.update(jacobian=0, hessian=0)
        if self.continuous:
            given = addresses["jacobian"]
            addresses.update(derivative=addresses["function"], derivative_jacobian=given)
            addresses.update(
                function=runge_kutta.address, jacobian=given and runge_kutta_jacobian.address
            )
        self._native_domain = domain
        self._native = NativeModel(
            **addresses,
            **{"reads": np.arange(states.dimension), **self._extras},
            linearize=linearize.address,
            callbacks=callbacks,
            parameters=self.parameters,
            parameter_sources=self.parameter_sources,
            visible=visible.size,
            own=self._own_space.size,
            links=self.links,
            state_layout=states.layout,
            output_layout=self.space.layout,
            noise=self.noise,
            noise_arguments=0 if self.is_additive else len(self.noise),
        )
        return self._native

    def check_at(
        self, domain: tuple[Space, Space], x: Array, u: Array, t: float, dt: float
    ) -> None:
        """Run the functions in Python, and raise a ModelError that names a faulty one."""
        visible = domain[1]
        p = np.where(self.parameter_sources >= 0, x[self.parameter_sources], self.parameters)
        for role, function in self._functions.items():
            if isinstance(function, Routine):
                continue
            error, function.last_error = function.last_error, None
            if error is not None:
                raise error
            arguments = (x[: visible.size].copy(), u, t, dt, p, np.zeros(len(self.noise)))
            result = function.checked(arguments, self._shape(role, visible))
            if role == Role.NOISE and (fault := covariance_fault(result)):
                raise ModelError(f"the noise from {function.name} {fault}")

    def evaluate(
        self, domain: tuple[Space, Space], points: Array, u: Array, t: float, dt: float
    ) -> Array:
        """Map rows of states, each followed by its noise if that is an argument."""
        images = np.empty((len(points), self.space.size))
        evaluate_many(self.native(domain), points, u, t, float(dt), images)
        return images

    def linearize(
        self,
        domain: tuple[Space, Space],
        x: Array,
        u: Array = EMPTY,
        t: float = 0.0,
        dt: float = 0.0,
    ) -> tuple[Array, Array, Array]:
        """Return the value and Jacobian at x, and the noise as if added to the value."""
        rows, columns = self.space.dimension, domain[0].dimension
        result = np.empty(self.space.size), np.empty((rows, columns)), np.empty((rows, rows))
        x, u, no_scale = (
            np.ascontiguousarray(x),
            np.ascontiguousarray(u),
            np.zeros((columns, columns)),
        )
        direct(linearize_at)(self.native(domain), x, no_scale, u, t, dt, *result)
        return result


class ProcessModel(BaseModel):
    """How the state moves.

    Args:
        function: gives the next state or, if `continuous`, the state's derivative.
        noise: a covariance (matrix, diagonal or one variance), a function that returns the
            matrix, or a zero-mean scipy.stats distribution. It is per step, unless the model is
            `continuous` or has `noise_per_second`.
        states: their names, or a `Space` if some are angles or rotations.
        jacobian, hessian: of `function` in the state, shaped (n, n) and (n, n, n). Optional.
        parameters: named constants, passed in their order as `p`.
        max_step: longer steps are split. By default 0.05 s if `continuous`, else never.
        compiled: try to compile the functions. Globals that they read are then frozen.
    """

    def __init__(
        self,
        function: Function,
        noise: Any,
        *,
        states: Space | Sequence[str] | None = None,
        jacobian: Function | None = None,
        hessian: Function | None = None,
        parameters: Mapping[str, float] | ArrayLike = (),
        continuous: bool = False,
        noise_per_second: bool = False,
        max_step: float | None = None,
        compiled: bool = True,
    ) -> None:
        super().__init__((function, jacobian, hessian), noise, states, parameters, compiled)
        self.continuous = continuous
        self.noise_per_second = continuous or noise_per_second
        if max_step is not None and not 0 < max_step < math.inf:
            raise ValueError(f"max_step must be a positive number of seconds, not {max_step}")
        if (self.noise_per_second or max_step) and (self.density or not self.is_additive):
            raise ValueError("in continuous time, the noise must be additive and a covariance")
        if hessian is not None and (continuous or max_step):
            raise ValueError("the Hessian of an integrated step is always derived: leave it out")
        self._extras = {
            "noise_per_second": self.noise_per_second,
            "max_step": max_step or (0.05 if continuous else 0.0),
        }
        self.domain = (self.space, self.space)  # all states, and those that functions are given


class MeasurementModel(BaseModel):
    """What a sensor would read in a given state.

    Args:
        function, noise, jacobian, hessian, parameters, compiled: as for `ProcessModel`.
        outputs: their names, or a `Space` if some are angles or rotations.
        gate: the probability with which a sound measurement passes, such as 0.999.
        gate_sigmas: instead, the Mahalanobis distance from which measurements are rejected.
        tail: degrees of freedom of Student's t, such as 5. Surprising measurements then count less,
            and `gate` is a probability under that distribution.
    """

    def __init__(
        self,
        function: Function,
        noise: Any,
        *,
        outputs: Space | Sequence[str] | None = None,
        jacobian: Function | None = None,
        hessian: Function | None = None,
        parameters: Mapping[str, float] | ArrayLike = (),
        gate: float | None = None,
        gate_sigmas: float | None = None,
        tail: float | None = None,
        compiled: bool = True,
    ) -> None:
        super().__init__((function, jacobian, hessian), noise, outputs, parameters, compiled)
        self._extras = _outlier_rule(self.space.dimension, gate, gate_sigmas, tail)

    def with_outlier_rule(
        self: AnyMeasurement,
        *,
        gate: float | None = None,
        gate_sigmas: float | None = None,
        tail: float | None = None,
    ) -> AnyMeasurement:
        """Return the same model with another gate and tail, or with none."""
        rule = _outlier_rule(self.space.dimension, gate, gate_sigmas, tail)
        return self.changed(_extras={**self._extras, **rule})

    @functools.cached_property
    def record_size(self) -> int:
        size = self.space.dimension
        return 4 + size + size * size


AnyMeasurement = TypeVar("AnyMeasurement", bound=MeasurementModel)


def _outlier_rule(
    size: int, gate: float | None, gate_sigmas: float | None, tail: float | None
) -> dict[str, Any]:
    if gate is not None and not 0 < gate <= 1:
        raise ValueError(f"gate is a probability such as 0.999, not {gate}; or use gate_sigmas")
    if not all(value is None or value > 0 for value in (gate_sigmas, tail)):
        raise ValueError("gate_sigmas and tail must be positive")
    limit = math.inf if gate_sigmas is None else gate_sigmas * gate_sigmas
    tail = tail if tail and tail < math.inf else 0.0
    gates = [min(limit, nis_quantile(gate or 1.0, k, tail)) for k in range(1, size + 1)]
    return {"gates": [math.inf, *gates], "tail": tail}


def check_jacobians(
    process: ProcessModel,
    *measurements: MeasurementModel,
    at: ArrayLike,
    u: ArrayLike = (),
    t: float = 0.0,
    dt: float = 0.1,
    tolerance: float = 1e-5,
) -> None:
    """Compare each given Jacobian with a numerical one; a ModelError names the worst entry."""
    x, inputs = process.space.point(at, "at"), as_vector(u, "u")
    models = [model for model in (process, *measurements) if Role.JACOBIAN in model.roles]
    if not models:
        raise ValueError("none of these models was given a Jacobian")
    for model in models:
        model.check_at(process.domain, x, inputs, t, dt)
        given, derived = (
            each.linearize(process.domain, x, inputs, t, dt)[1]
            for each in (model, model.without_jacobian())
        )
        error = np.abs(given - derived) / (1 + np.abs(derived))
        row, column = np.unravel_index(error.argmax(), error.shape)
        if not error[row, column] <= tolerance:
            raise ModelError(
                f"the Jacobian gives d {model.space.names[row]} / d {process.space.names[column]}"
                f" = {given[row, column]:.6g}, but numerically it is {derived[row, column]:.6g}"
            )
