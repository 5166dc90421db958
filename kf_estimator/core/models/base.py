"""Process and measurement models: x' = f(x, u, t, dt, p, w) and z = h(x, u, t, p, v).

A function takes the state first and then, by name and in any order, only what it needs: the
input `u`, the time `t`, the step `dt`, the parameters `p`, and the noise `w` or `v`. If it does
not take the noise, the noise is added to its result.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable, KeysView, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import EMPTY, Array, Indices, as_covariance, as_vector, require_finite
from kf_estimator.core.assignment import Refused
from kf_estimator.core.consistency import nis_quantile
from kf_estimator.core.errors import ModelError
from kf_estimator.core.linalg import passes_as_covariance
from kf_estimator.core.models import arguments, clocked, exponential, integration
from kf_estimator.core.models.densities import Density, is_density
from kf_estimator.core.models.differences import differentiate
from kf_estimator.core.models.evaluation import (
    COLUMN,
    DIFFUSION,
    GAIN,
    POWER,
    RATE,
    ROW,
    SOURCE,
    TARGET,
    NativeModel,
    additive_noise_at,
    evaluate_many,
    linearize,
    linearize_at,
)
from kf_estimator.core.models.functions import Role, UserFunction
from kf_estimator.core.native import Routine, direct
from kf_estimator.core.spaces import MAX_DIMENSION, Bounds, Space, Vector

Domain = tuple[Space, Space]
"""All states, and those that functions are given."""
Function = Callable[..., Any] | Routine
AnyModel = TypeVar("AnyModel", bound="BaseModel")

_ROUTINE_FIELDS = ("function", "jacobian", "hessian", "noise_function")
_MOST_SUBSTEPS = 1e8
_FIXED = frozenset(
    [
        "space",
        "domain",
        "density",
        "continuous",
        "noise_per_second",
        "period",
        "is_additive",
        "is_linear",
        "links",
        "parameter_names",
        "parameter_sources",
        "outlier_rule",
    ]
)


def _read_noise(noise: Any, size: int | None) -> tuple[Array, Density | None]:
    if not is_density(noise):
        return as_covariance(noise, "the noise covariance", size), None
    density = Density(noise, size)
    mean, covariance = density.moments()
    if (np.abs(mean) > 0.02 * np.sqrt(covariance.diagonal())).any():
        raise ValueError(
            f"the noise has mean {mean}: centre it, and add the mean in the model's function"
        )
    covariance.flags.writeable = False  # writing to it could not change the distribution
    return covariance, density


class BaseModel:
    """What the two kinds of model share."""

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
        self.parameter_names = tuple(parameters) if isinstance(parameters, Mapping) else ()
        values = list(parameters.values()) if isinstance(parameters, Mapping) else parameters
        self._parameters = as_vector(values, "parameters")
        self.parameter_sources = np.full(len(self._parameters), -1)
        varies = (callable(noise) or isinstance(noise, Routine)) and not is_density(noise)
        self._functions = self._read_functions([*functions, noise if varies else None], compiled)
        main = self._functions[Role.FUNCTION]
        self.is_additive = isinstance(main, Routine) or not main.takes(arguments.NOISE)
        if space is not None and not isinstance(space, Space):
            space = Vector(space) if isinstance(space, str) else Vector(*space)
        if varies:
            if space is None or not self.is_additive:
                raise ValueError("noise given as a function needs named components and no w or v")
            noise = 0.0
        size = space.dimension if space and self.is_additive else None
        self._noise, self.density = _read_noise(noise, size)
        self._noise.flags.writeable &= not varies
        self.space = self._own_space = space or Vector(len(self._noise))
        self.links = np.zeros((0, 8))
        self._extras: dict[str, Any] = {}
        self._forget_native()

    def _read_functions(
        self, given: Sequence[Function | None], compiled: bool
    ) -> dict[Role, UserFunction | Routine]:
        if given[Role.FUNCTION] is None:
            raise TypeError("a model needs a function, not None")
        has_parameters = len(self._parameters) > 0 and not self.is_linear
        context = arguments.Context(isinstance(self, ProcessModel), has_parameters)
        functions: dict[Role, UserFunction | Routine] = {}
        for role, each in zip(Role, given, strict=True):
            if isinstance(each, Routine):
                functions[role], state_name = each, ""
            elif each is not None:
                functions[role] = made = UserFunction(each, role, context, compiled)
                state_name = made.arguments.name_of(arguments.STATE)
            if role == Role.FUNCTION:
                context = context._replace(state_name=state_name)
        return functions

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and "_native" in self.__dict__:
            raise AttributeError(f"a model's {name} is fixed: build another model")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **self.__dict__,
            "_native": None,
            "_native_domain": None,
            "_followed": (),
            "_spares": [],
        }

    def _forget_native(self) -> None:
        self._native: NativeModel | None = None
        self._native_domain: Domain | None = None
        self._followed: tuple[UserFunction, ...] = ()
        self._spares: list[Any] = []

    @property
    def noise(self) -> Array:
        """The noise's covariance. It can be assigned a covariance or a distribution."""
        return self._noise

    @noise.setter
    def noise(self, noise: Any) -> None:
        self.__dict__.update(self.with_noise(noise).__dict__)

    @property
    def parameters(self) -> Array:
        """The values of `p`. It can be assigned all of them, or a mapping with some."""
        return self._parameters

    @parameters.setter
    def parameters(self, values: Mapping[str, float] | ArrayLike) -> None:
        if isinstance(values, Mapping):
            values = self.with_parameters(**values).parameters
        self._parameters = as_vector(values, "parameters", len(self._parameters))
        self._forget_native()

    @property
    def roles(self) -> KeysView[Role]:
        """Which of its functions the model was given."""
        return self._functions.keys()

    @property
    def has_own_function(self) -> bool:
        """Whether its function is a user's, and not a built-in routine."""
        return not isinstance(self._functions[Role.FUNCTION], Routine)

    @property
    def is_guarded(self) -> bool:
        """False for the robots' models, whose policies keep priors within what filters bear."""
        home = self._functions[Role.FUNCTION].__module__
        return self.has_own_function or home.startswith(str(__package__))

    def changed(self: AnyModel, **attributes: Any) -> AnyModel:
        """Return a copy with other attributes, unchecked."""
        for name in ("noise", "parameters"):
            if name in attributes:
                attributes[f"_{name}"] = attributes.pop(name)
        changed = object.__new__(type(self))
        changed.__dict__.update(
            self.__dict__, _native=None, _native_domain=None, _spares=[], **attributes
        )
        return changed

    def with_noise(self: AnyModel, noise: Any) -> AnyModel:
        """Return the same model with another covariance or distribution, compiling nothing."""
        if callable(noise) and not is_density(noise):
            raise ValueError("a noise function is given when the model is built")
        changed = self.with_checked_noise(*_read_noise(noise, len(self._noise)))
        if len(self._parameters):  # they can be changed in place, so each model has its own
            changed._parameters = own = self._parameters.copy()
            changed._native = changed._native and changed._native.replace(parameters=own)
        return changed

    def with_checked_noise(
        self: AnyModel, noise: Array, density: Density | None = None
    ) -> AnyModel:
        changed = self.changed(_noise=noise, density=density)
        if Role.NOISE in self._functions:
            kept = {r: f for r, f in self._functions.items() if r != Role.NOISE}
            changed.__dict__["_functions"] = kept
        elif self._native is not None and not self._native.__dict__.get("inner"):
            native = self._native.replace(noise=noise)
            changed.__dict__.update(_native=native, _native_domain=self._native_domain)
        return changed

    def with_noise_adjusted(self: AnyModel, scales: Array, added: Array, floors: Array) -> AnyModel:
        """Scale the noise's sigmas, add a covariance, and raise the variances to their floors."""
        if not self.is_additive:
            raise ValueError("the model takes its noise as an argument; set it there")
        noise = self._noise * np.outer(scales, scales) + added
        if isinstance(self._functions.get(Role.NOISE), UserFunction):
            earlier = self._extras.get("noise_scales", 1.0)
            rule = {"noise_scales": earlier * scales, "noise_floors": floors}
            return self.changed(noise=noise, _extras={**self._extras, **rule})
        if self.density is not None and scales.any():
            raise ValueError(
                "the model's noise is a distribution, which cannot be changed in part:"
                " give a sigma for every component, or change it in the model"
            )
        noise = np.where(np.outer(scales, scales) == 0, added, noise)
        np.fill_diagonal(noise, np.maximum(noise.diagonal(), floors))
        return self.with_checked_noise(noise)

    def with_parameters(self: AnyModel, **values: float) -> AnyModel:
        """Return the same model with other values of `p`, by name, compiling nothing."""
        parameters = self._parameters.copy()
        for name, value in values.items():
            index = self.parameter_index(name)
            if self.parameter_sources[index] >= 0:
                raise ValueError(f"{name} is being estimated: set it in the filter's mean")
            parameters[index] = value
        noise = self._noise.copy() if self._noise.flags.writeable else self._noise
        return self.changed(parameters=require_finite(parameters, "parameters"), noise=noise)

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

    def native(self, domain: Domain) -> NativeModel:
        """Return the model for compiled code, given a process's `domain`."""
        if self._native is None or (
            self._native_domain is not domain and self._native_domain != domain
        ):
            native = self._build_native(domain)
            functions = (each for each in self._functions.values() if not isinstance(each, Routine))
            followed = tuple(each for each in functions if each.watches)
            self.__dict__.update(_native=native, _native_domain=domain, _followed=followed)
            for function in followed:
                function.follow()
            return native
        for function in self._followed:
            for read, value in function.watches:
                if read() is not value:
                    function.follow()
                    break
        return self._native

    def follow(self) -> bytes:
        # Takes up changes to what its functions read, and returns what its own numbers are now.
        for function in self._functions.values():
            if not isinstance(function, Routine):
                function.follow()
        return self._noise.tobytes() + self._parameters.tobytes()

    def _sources_in(self, states: Space) -> Indices:
        """Return where in the state each parameter is, or -1 if it is known."""
        sources: Any = self.parameter_sources.copy()
        for name in states.estimated.intersection(self.parameter_names):
            sources[self.parameter_index(name)] = states.stored_index(name)
        return sources

    def _build_native(self, domain: Domain) -> NativeModel:
        states, visible = domain
        sources, noise_arguments = (
            self._sources_in(states),
            len(self._noise) * (not self.is_additive),
        )
        if states.dimension + noise_arguments > 2 * MAX_DIMENSION:
            raise ModelError(
                f"{states.dimension} states and {noise_arguments} noise arguments are more than"
                f" the {2 * MAX_DIMENSION} that fit: add the noise to the result instead"
            )
        reads = self._extras.get("reads", range(states.dimension))
        places = (*sources.tolist(), *self.links[:, SOURCE].tolist())
        if max(places, default=0) >= states.size or not set(reads) <= set(range(states.dimension)):
            raise ModelError(
                f"the model reads states beyond this filter's {states.dimension}: build the filter"
                " from the Augmentation that made the model, after its last state was added"
            )
        addresses, callbacks = dict.fromkeys(_ROUTINE_FIELDS, 0), [0] * len(Role)
        for role, function in self._functions.items():
            if role in (Role.JACOBIAN, Role.HESSIAN) and (sources >= 0).any():
                continue  # given derivatives know nothing of unknown parameters
            if isinstance(function, Routine):
                addresses[_ROUTINE_FIELDS[role]] = function.address
            else:
                bound = function.bind(self._shape(role, visible))
                addresses[_ROUTINE_FIELDS[role]], callbacks[role] = bound
        return NativeModel(
            **addresses,
            **{**self._extras, "reads": np.array(reads)},
            linearize=linearize,
            differentiate=differentiate if noise_arguments or not addresses["jacobian"] else 0,
            callbacks=callbacks,
            parameters=self._parameters,
            parameter_sources=sources,
            visible=visible.size,
            own=self._own_space.size,
            links=self.links,
            state_layout=states.layout,
            output_layout=self.space.layout,
            bounds=states.bounds,
            noise=self._noise,
            noise_arguments=noise_arguments,
        )

    def check_at(self, domain: Domain, x: Array, u: Array, t: float, dt: float) -> None:
        """Run the functions in Python, and raise a ModelError that names a faulty one."""
        functions = [each for each in self._functions.values() if not isinstance(each, Routine)]
        errors = [each.last_error for each in functions if each.last_error is not None]
        for each in functions:
            each.last_error = None
        if errors:
            raise max(errors, key=lambda error: not isinstance(error, ModelError))
        sources = self._sources_in(domain[0])
        p = np.where(sources >= 0, x[sources], self._parameters)
        for each in functions:
            given = x[: domain[1].size], u, t, dt, p, np.zeros(len(self._noise))
            each.checked(given, self._shape(each.role, domain[1]))

    def evaluate(self, domain: Domain, points: Array, u: Array, t: float, dt: float) -> Array:
        """Map rows of states, each followed by its noise if that is an argument."""
        native, points = self.native(domain), np.ascontiguousarray(points, float)
        if points.shape[1:] != (width := domain[0].size + native.noise_arguments,):
            raise ValueError(f"the points must be rows of {width}, but have shape {points.shape}")
        images = np.empty((len(points), self.space.size))
        direct(evaluate_many)(native, points, as_vector(u, "u"), t, dt, images)
        return images

    def gaussian_noise(self, domain: Domain, x: Array, u: Array, t: float, dt: float) -> Array:
        """Return the covariance of the Gaussian noise that is added to the result at x."""
        native, noise = self.native(domain), np.zeros((self.space.dimension,) * 2)
        if self.density is not None and self.is_additive:
            native = native.replace(noise=noise.copy())
        x, u = as_vector(x, "x", domain[0].size), as_vector(u, "u")
        direct(additive_noise_at)(native, x, u, t, dt, self.space.size, noise)
        return noise

    def linearize(
        self, domain: Domain, x: Array, u: Array = EMPTY, t: float = 0.0, dt: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Return the value and Jacobian at x, and the noise as if added to the value."""
        return _linearized(self.native(domain), domain[0], self.space, x, u, t, dt)


Refused("a model's settings are arguments of its constructor").refuse(
    BaseModel,
    *[
        "function",
        "jacobian",
        "hessian",
        "compiled",
        "states",
        "outputs",
        "max_step",
        "bounds",
        "A",
        "B",
        "C",
        "F",
        "H",
        "f",
        "h",
    ],
)
Refused("assign its noise, or use with_noise").refuse(BaseModel, "Q", "R", "covariance")
Refused("use with_outlier_rule").refuse(BaseModel, "gate", "gate_sigmas", "tail")


def _linearized(
    native: NativeModel, states: Space, outputs: Space, x: Array, u: Array, t: float, dt: float
) -> tuple[Array, Array, Array]:
    rows, columns = outputs.dimension, states.dimension
    result = np.empty(outputs.size), np.empty((rows, columns)), np.empty((rows, rows))
    x, u = np.ascontiguousarray(x, float), np.ascontiguousarray(u, float)
    if x.shape != (states.size,) or u.ndim != 1:
        raise ValueError(f"x must be a vector of {states.size} and u a vector, not {x} and {u}")
    direct(linearize_at)(native, x, np.zeros((columns, columns)), u, t, dt, *result)
    return result


class ProcessModel(BaseModel):
    """How n states move.

    Args:
        function: gives the next state (n,) or, if `continuous`, its derivative per second.
        noise: a covariance as (n, n), (n,) or one variance; a function that returns one; or a
            zero-mean scipy.stats distribution. It is per step, unless the model is `continuous`
            or has `noise_per_second`.
        states: their names, or a `Space` if some are angles or rotations.
        jacobian, hessian: of `function` in the state, shaped (n, n) and (n, n, n). Optional.
        parameters: named constants, passed in their order as `p`.
        bounds: (low, high) by state, with None for no limit. Estimates keep within them, and
            functions are given no state beyond them.
        max_step: longer steps are split, in seconds. By default 0.05 if `continuous`, else never.
        period: the seconds that one step stands for. A prediction then takes as many steps as fit.
        compiled: try to compile the functions.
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
        bounds: Bounds | None = None,
        continuous: bool = False,
        noise_per_second: bool = False,
        max_step: float | None = None,
        period: float | None = None,
        compiled: bool = True,
    ) -> None:
        super().__init__((function, jacobian, hessian), noise, states, parameters, compiled)
        if max_step is not None and not 0 < max_step < math.inf:
            raise ValueError(f"max_step must be a positive number of seconds, not {max_step}")
        if hessian is not None and (continuous or max_step):
            raise ValueError("the Hessian of an integrated step is always derived: leave it out")
        space, per_second = self.space.bounded(bounds or {}), continuous or noise_per_second
        self.__dict__.update(
            continuous=continuous, noise_per_second=per_second, space=space, domain=(space, space)
        )
        self._extras = {
            "noise_per_second": per_second,
            "max_step": max_step or (0.05 if continuous else 0.0),
        }
        self._require_fitting_noise(self.density)
        if period is not None:
            self.__dict__.update(self.with_period(period).__dict__)

    domain: Domain
    period: float | None = None

    def _require_fitting_noise(self, density: Density | None) -> None:
        is_split = self.noise_per_second or self._extras["max_step"] or self.period
        if is_split and (density or not self.is_additive):
            raise ValueError(
                "in continuous time, or with a max_step or a period, the noise must be additive"
                " and a covariance"
            )

    def with_checked_noise(
        self: AnyProcess, noise: Array, density: Density | None = None
    ) -> AnyProcess:
        self._require_fitting_noise(density)
        return super().with_checked_noise(noise, density)

    def with_period(self: AnyProcess, period: float) -> AnyProcess:
        """Return the same model, taking one step for each `period` seconds that pass."""
        if not 0 < period < math.inf or self.continuous:
            raise ValueError("a period is a positive number of seconds, and not for `continuous`")
        changed = self.changed(period=float(period))
        changed._require_fitting_noise(self.density)
        return changed

    @property
    def default_step(self) -> float:
        """The step when none is given: the period, or the default of the function's dt, or 1."""
        main = self._functions[Role.FUNCTION]
        return self.period or (not isinstance(main, Routine) and main.arguments.default_step) or 1.0

    @property
    def longest_step(self) -> float:
        """A prediction over more seconds would have to be split too often."""
        split = self.period or (0.0 if self._is_exact else self._extras["max_step"])
        return split * _MOST_SUBSTEPS or sys.float_info.max

    @property
    def _is_exact(self) -> bool:
        """Whether it is continuous, linear and the same at all times."""
        is_constant = all(isinstance(each, Routine) for each in self._functions.values())
        return self.continuous and self.is_linear and is_constant

    @property
    def ignores_input(self) -> bool:
        """Whether it takes noise by a name that its author may have meant for the input."""
        main = self._functions[Role.FUNCTION]
        return not (self.is_additive or isinstance(main, Routine) or main.takes(arguments.INPUT))

    def _build_native(self, domain: Domain) -> NativeModel:
        native = super()._build_native(domain)
        if not (self.continuous or self.period):
            return native
        whole = native.replace(
            jacobian=0, hessian=0, noise_function=0, links=self.links[:0], own=self.space.size
        )
        if self.period:
            routines = {"function": clocked.step_by_clock, "linearize": clocked.linearize_by_clock}
            settings = {"period": self.period, "max_step": 0.0, "noise_per_second": True}
            return whole.replace(inner=native, **routines, **settings)
        rates = native.replace(
            own=self._own_space.dimension,
            output_layout=[],
            links=self._links_as_rates(),
            noise_per_second=False,
            max_step=0.0,
        )
        rows, diffusions = self.links[:, ROW].astype(int), self.links[:, DIFFUSION]
        whole = whole.replace(diffusions=np.bincount(rows, diffusions, self.space.dimension))
        if self._is_exact:
            step, linearized = exponential.step_exactly, exponential.linearize_exactly
            return whole.replace(inner=rates, function=step, linearize=linearized, max_step=0.0)
        step, linearized = integration.integrate, integration.linearize_integrated
        return whole.replace(
            inner=rates, function=step, linearize=linearized, differentiate=differentiate
        )

    def _links_as_rates(self) -> Array:
        """A state's link to itself is its decay, and a link that grows with dt adds to a rate."""
        links = self.links.copy()
        is_decay = (links[:, ROW] == links[:, COLUMN]) & (links[:, POWER] == 0)
        is_rate = (links[:, POWER] == 1) & (links[:, RATE] == 0)
        if not np.where(is_decay, links[:, GAIN] == 1, is_rate).all():
            raise ModelError("in continuous time, a link is a state's own decay or has power 1")
        links[:, GAIN] = np.where(is_decay, -links[:, RATE], links[:, GAIN])
        links[:, TARGET], links[:, [RATE, POWER, DIFFUSION]] = links[:, ROW], 0.0
        return links


AnyProcess = TypeVar("AnyProcess", bound=ProcessModel)


class MeasurementModel(BaseModel):
    """What a sensor with m outputs would read in a given state.

    Args:
        function: gives the outputs (m,).
        noise, jacobian, hessian, parameters, compiled: as for `ProcessModel`, with m rows.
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
        self.__dict__["outlier_rule"] = gate, gate_sigmas, tail

    outlier_rule: tuple[float | None, float | None, float | None]

    def with_outlier_rule(
        self: AnyMeasurement,
        *,
        gate: float | None = None,
        gate_sigmas: float | None = None,
        tail: float | None = None,
    ) -> AnyMeasurement:
        """Return the same model with another gate and tail, or with none."""
        rule = _outlier_rule(self.space.dimension, gate, gate_sigmas, tail)
        return self.changed(
            _extras={**self._extras, **rule}, outlier_rule=(gate, gate_sigmas, tail)
        )

    def borrow(self: AnyMeasurement, noise: ArrayLike) -> AnyMeasurement:
        # As `with_noise`, but quickly: a twin that was given back takes the noise in place.
        twin = self._spares.pop() if self._spares else self.with_checked_noise(self._noise.copy())
        own = twin._noise
        if type(noise) is np.ndarray and noise.shape == own.shape and noise.dtype.kind == "f":
            own[:] = noise
        elif isinstance(noise, float):
            own.fill(0.0)
            own.flat[:: len(own) + 1] = noise
        else:
            own[:] = as_covariance(noise, "the noise covariance", len(own))
        if not passes_as_covariance(own):
            as_covariance(own, "the noise covariance")
        return cast(AnyMeasurement, twin)

    def give_back(self, twin: MeasurementModel) -> None:
        self._spares.append(twin)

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
    """Compare each given Jacobian with a numerical one; a ModelError names the worst entry.

    `at` is a state (n,), and `t` and `dt` are in seconds. The `tolerance` is relative to one plus
    the entry's size.
    """
    x, inputs = process.space.point(at, "at"), as_vector(u, "u")
    models = [model for model in (process, *measurements) if Role.JACOBIAN in model.roles]
    if not models:
        raise ValueError("none of these models was given a Jacobian")
    for model in models:
        model.check_at(process.domain, x, inputs, t, dt)
        natives = [each.native(process.domain) for each in (model, model.without_jacobian())]
        outputs = Vector(*model.space.names) if model.continuous else model.space
        given, derived = (
            _linearized(vars(each).get("inner", each), process.space, outputs, x, inputs, t, dt)[1]
            for each in natives
        )
        error = np.abs(given - derived) / (1 + np.abs(derived))
        row, column = np.unravel_index(error.argmax(), error.shape)
        if not error[row, column] <= tolerance:
            raise ModelError(
                f"the Jacobian gives d {model.space.names[row]} / d {process.space.names[column]}"
                f" = {given[row, column]:.6g}, but numerically it is {derived[row, column]:.6g}"
            )
