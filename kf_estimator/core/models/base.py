"""What process and measurement models share: functions, noise and parameters.

A function takes the state first and then, by name and in any order, only what it needs: the
input `u`, the time `t`, the step `dt`, the parameters `p`, and the noise `w` or `v`. If it does
not take the noise, the noise is added to its result.
"""

from __future__ import annotations

from collections.abc import Callable, KeysView, Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import EMPTY, Array, Indices, as_covariance, as_vector, require_finite
from kf_estimator.core.assignment import Refused
from kf_estimator.core.errors import ModelError
from kf_estimator.core.models import arguments
from kf_estimator.core.models.densities import Density, Distribution, is_density
from kf_estimator.core.models.differences import differentiate
from kf_estimator.core.models.evaluation import (
    SOURCE,
    NativeModel,
    additive_noise_at,
    evaluate_many,
    linearize,
    linearize_at,
)
from kf_estimator.core.models.functions import Role, UserFunction
from kf_estimator.core.native import Routine, direct
from kf_estimator.core.spaces import MAX_DIMENSION, Space, Vector

if TYPE_CHECKING:
    from typing_extensions import Self

Domain = tuple[Space, Space]
"""All states, and those that functions are given."""
Function = Callable[..., object] | Routine
Noise = ArrayLike | Function | Distribution
AnyModel = TypeVar("AnyModel", bound="BaseModel")

_ROUTINE_FIELDS = ("function", "jacobian", "hessian", "noise_function")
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


class Extras(TypedDict, total=False):
    """The fields of the `NativeModel` that only some models set."""

    reads: Sequence[int]
    noise_scales: Array
    noise_floors: Array
    noise_per_second: bool
    max_step: float
    gates: list[float]
    tail: float


def _read_noise(noise: Noise, size: int | None) -> tuple[Array, Density | None]:
    if not is_density(noise):
        return as_covariance(cast(ArrayLike, noise), "the noise covariance", size), None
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
    _has_step = False

    def __init__(
        self,
        functions: Sequence[Function | None],
        noise: Noise,
        space: Space | Sequence[str] | None,
        parameters: Mapping[str, float] | ArrayLike,
        compiled: bool,
    ) -> None:
        self.parameter_names = tuple(parameters) if isinstance(parameters, Mapping) else ()
        values = list(parameters.values()) if isinstance(parameters, Mapping) else parameters
        self._parameters = as_vector(values, "parameters")
        self.parameter_sources: Indices = np.full(len(self._parameters), -1)
        varies = (callable(noise) or isinstance(noise, Routine)) and not is_density(noise)
        given = [*functions, cast(Function, noise) if varies else None]
        self._functions = self._read_functions(given, compiled)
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
        self._extras = Extras()
        self._forget_native()

    def _read_functions(
        self, given: Sequence[Function | None], compiled: bool
    ) -> dict[Role, UserFunction | Routine]:
        if given[Role.FUNCTION] is None:
            raise TypeError("a model needs a function, not None")
        has_parameters = len(self._parameters) > 0 and not self.is_linear
        context = arguments.Context(self._has_step, has_parameters)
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

    def __setattr__(self, name: str, value: object) -> None:
        if name in _FIXED and "_native" in self.__dict__:
            raise AttributeError(f"a model's {name} is fixed: build another model")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, object]:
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
        self._spares: list[Self] = []

    @property
    def noise(self) -> Array:
        """The noise's covariance. It can be assigned a covariance or a distribution."""
        return self._noise

    @noise.setter
    def noise(self, noise: Noise) -> None:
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

    def changed(self: AnyModel, **attributes: object) -> AnyModel:
        """Return a copy with other attributes, unchecked."""
        for name in ("noise", "parameters"):
            if name in attributes:
                attributes[f"_{name}"] = attributes.pop(name)
        changed = object.__new__(type(self))
        changed.__dict__.update(
            self.__dict__, _native=None, _native_domain=None, _spares=[], **attributes
        )
        return changed

    def with_noise(self: AnyModel, noise: Noise) -> AnyModel:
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
        native = self._native
        if native is None or (self._native_domain is not domain and self._native_domain != domain):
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
        return native

    def follow(self) -> bytes:
        # Takes up changes to what its functions read, and returns what its own numbers are now.
        for function in self._functions.values():
            if not isinstance(function, Routine):
                function.follow()
        return self._noise.tobytes() + self._parameters.tobytes()

    def _sources_in(self, states: Space) -> Indices:
        """Return where in the state each parameter is, or -1 if it is known."""
        sources = self.parameter_sources.copy()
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
        return linearized(self.native(domain), domain[0], self.space, x, u, t, dt)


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


def linearized(
    native: NativeModel, states: Space, outputs: Space, x: Array, u: Array, t: float, dt: float
) -> tuple[Array, Array, Array]:
    rows, columns = outputs.dimension, states.dimension
    result = np.empty(outputs.size), np.empty((rows, columns)), np.empty((rows, rows))
    x, u = np.ascontiguousarray(x, float), np.ascontiguousarray(u, float)
    if x.shape != (states.size,) or u.ndim != 1:
        raise ValueError(f"x must be a vector of {states.size} and u a vector, not {x} and {u}")
    direct(linearize_at)(native, x, np.zeros((columns, columns)), u, t, dt, *result)
    return result
