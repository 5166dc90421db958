"""State augmentation: biases, unknown parameters, coloured and correlated noise.

All of them append states, and tie those to the model with linear links that the filters apply
after the model's own function. So the function is unchanged, and nothing is compiled again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_array, as_covariance, as_vector, covariance_fault
from kf_estimator.core.models.base import BaseModel
from kf_estimator.core.models.functions import Role
from kf_estimator.core.models.measurement import AnyMeasurement, MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.spaces import Angle, Product, Space, Vector

AnyModel = TypeVar("AnyModel", bound=BaseModel)


class Link(NamedTuple):
    """target += gain · exp(−rate · dt) · dt^power · source, plus noise of this diffusion."""

    target: str
    source: str
    gain: float = 1.0
    rate: float = 0.0
    power: int = 0
    diffusion: float = 0.0


class Augmentation:
    """Builds a larger system from a process and its prior.

    `mean` (n,) and `covariance` (n, n) are the prior of the process's own states. Filter with
    `process`, `mean` and `covariance` when done. A method that takes a measurement model returns
    the one to use in its place; other measurement models serve as they are.
    """

    def __init__(self, process: ProcessModel, mean: ArrayLike, covariance: ArrayLike) -> None:
        self.process = process
        self.mean = process.space.point(mean, "the mean")
        self.covariance = as_covariance(covariance, "the covariance", process.space.dimension)

    def add_state(
        self,
        name: str,
        value: float = 0.0,
        sigma: float = 0.0,
        *,
        walk: float = 0.0,
        correlation_time: float = math.inf,
        is_angle: bool = False,
        bounds: tuple[float | None, float | None] | None = None,
    ) -> None:
        """Append a constant, a random walk (`walk` in sigmas per √s), or a Gauss-Markov error.

        The last forgets its value over `correlation_time` seconds, and keeps its spread at
        `sigma`. `bounds` are its (low, high).
        """
        if not (sigma >= 0 and walk >= 0 and correlation_time > 0 and math.isfinite(value + sigma)):
            raise ValueError(f"{name} needs a finite value, sigma, walk >= 0 and a positive time")
        rate = 1 / correlation_time
        space = (Angle(name) if is_angle else Vector(name)).bounded(
            {name: bounds} if bounds else {}
        )
        self._append(space, space.point(value, "the value"), np.array([[sigma**2]]))
        self.link(Link(name, name, rate=rate, diffusion=walk**2 + 2 * rate * sigma**2))

    def link(self, *links: Link) -> None:
        """Add linear terms to the process."""
        self.process = self._linked(self.process, links)

    def add_to(self, model: AnyMeasurement, output: str, state: str) -> AnyMeasurement:
        """Add a state, such as a bias, to one of a measurement's outputs."""
        return self._linked(model, [Link(output, state)])

    def estimate_parameter(
        self,
        name: str,
        sigma: float,
        *,
        walk: float = 0.0,
        bounds: tuple[float | None, float | None] | None = None,
        of: BaseModel | None = None,
    ) -> None:
        """Make one of the process's `parameters`, or one `of` another model, a state.

        It starts at its given value, and every model with a parameter of that name reads it.
        """
        owner = of or self.process
        value = owner.parameters[owner.parameter_index(name)]
        _require_own_function(owner, name)
        self.add_state(name, value, sigma, walk=walk, bounds=bounds)
        self.process.space.estimated |= {name}
        if name in self.process.parameter_names:
            self.process = self.read_parameter(self.process, name)

    def read_parameter(self, model: AnyModel, name: str) -> AnyModel:
        """Have a model take one of its `parameters` from the state of that name."""
        _require_own_function(model, name)
        sources = model.parameter_sources.copy()
        sources[model.parameter_index(name)] = self.process.space.stored_index(name)
        return model.changed(parameter_sources=sources, is_linear=False)

    def colour_process_noise(
        self,
        noise: ArrayLike,
        *,
        transition: ArrayLike | None = None,
        correlation_time: float | None = None,
        states: Sequence[str] | None = None,
    ) -> None:
        """Add coloured noise w to these states (by default all), beside their white noise.

        Either w' = `transition` · w + ζ, and `noise` is the covariance of ζ; or w has a
        `correlation_time`, and `noise` is its own variance. If the process's noise is per second,
        w adds to the states' rates.
        """
        targets = states or self.process.domain[1].names
        sources = self._colour(targets, noise, transition, correlation_time)
        power = int(self.process.noise_per_second)
        self.link(*(Link(x, w, power=power) for x, w in zip(targets, sources, strict=True)))

    def colour_measurement_noise(
        self,
        model: AnyMeasurement,
        noise: ArrayLike,
        *,
        transition: ArrayLike | None = None,
        correlation_time: float | None = None,
    ) -> AnyMeasurement:
        """Add coloured noise to a measurement; the arguments are as for the process's."""
        outputs = model.space.names
        sources = self._colour(outputs, noise, transition, correlation_time)
        return self._linked(model, [Link(*pair) for pair in zip(outputs, sources, strict=True)])

    def correlate_noise(
        self, model: AnyMeasurement, cross_covariance: ArrayLike, *, with_next_step: bool = False
    ) -> AnyMeasurement:
        """Give the process noise w and a measurement's noise v the covariance E[w vᵀ].

        w is that of the step that led to the measurement or, if `with_next_step`, that follows
        it. Every step must then have one such measurement.
        """
        names, outputs = self.process.domain[1].names, model.space.names
        self._require_plain_noise(self.process, model)
        q, r = self.process.noise[: len(names), : len(names)], model.noise
        cross = as_array(cross_covariance, "the cross-covariance")
        if cross.size != len(q) * len(r) or (cross.ndim == 2 and len(cross) != len(q)):
            raise ValueError(f"the cross-covariance must be {len(q)}x{len(r)}, not {cross.shape}")
        cross = cross.reshape(len(q), len(r))
        if fault := covariance_fault(np.block([[q, cross], [cross.T, r]])):
            raise ValueError(f"with that cross-covariance, the joint noise {fault}")

        # The new states carry v itself, or else the part of v that w explains.
        carried = r if with_next_step else cross.T @ np.linalg.pinv(q, hermitian=True) @ cross
        sources = self._noise_names(outputs)
        self._append(Vector(*sources), np.zeros(len(r)), carried * with_next_step)
        joint, new = self.process.noise.copy(), slice(-len(r), None)
        joint[new, new] = carried
        if with_next_step:
            gains = cross @ np.linalg.pinv(r, hermitian=True)
            joint[: len(q), : len(q)] -= gains @ cross.T
            self.link(*_links(names, sources, gains))
        else:
            joint[: len(q), new], joint[new, : len(q)] = cross, cross.T
        self.process = self.process.changed(noise=joint)
        linked = self._linked(model, _links(outputs, sources, np.eye(len(r))))
        return linked.changed(noise=r - carried)

    def _colour(
        self,
        targets: Sequence[str],
        noise: ArrayLike,
        transition: ArrayLike | None,
        correlation_time: float | None,
    ) -> list[str]:
        names = self._noise_names(targets)
        covariance = as_covariance(noise, "the coloured noise", len(names))
        if transition is None and correlation_time is not None:
            if np.count_nonzero(covariance) > np.count_nonzero(covariance.diagonal()):
                raise ValueError("with a correlation time, the coloured noise must be diagonal")
            for name, variance in zip(names, covariance.diagonal(), strict=True):
                self.add_state(name, 0.0, math.sqrt(variance), correlation_time=correlation_time)
            return names
        if transition is None or correlation_time is not None:
            raise ValueError("give either a transition or a correlation time")
        self._require_plain_noise(self.process)
        psi = as_array(transition, "the transition")
        psi = psi if psi.ndim == 2 else np.diag(np.broadcast_to(psi, len(names)))
        if psi.shape != covariance.shape:
            raise ValueError(f"the transition must have shape {covariance.shape}, not {psi.shape}")
        self._append(Vector(*names), np.zeros(len(names)), _stationary(psi, covariance))
        joint = self.process.noise.copy()
        joint[-len(names) :, -len(names) :] = covariance
        self.process = self.process.changed(noise=joint)
        self.link(*_links(names, names, psi))
        return names

    def _noise_names(self, targets: Sequence[str]) -> list[str]:
        names = [f"{target}_noise" for target in targets]
        while not set(names).isdisjoint(self.process.space.names):
            names = [f"{name}_" for name in names]
        return names

    def _require_plain_noise(self, *models: ProcessModel | MeasurementModel) -> None:
        if self.process.noise_per_second or any(
            model.density or not model.is_additive or Role.NOISE in model.roles for model in models
        ):
            raise ValueError(
                "this needs additive noise with a constant covariance for each step;"
                " otherwise colour the noise by a correlation time"
            )

    def _append(self, space: Space, values: ArrayLike, covariance: Array) -> None:
        process, padding = self.process, (0, space.dimension)
        noise = np.pad(process.noise, padding) if process.is_additive else process.noise
        joint = Product(process.space, space)
        self.process = process.changed(space=joint, noise=noise, domain=(joint, process.domain[1]))
        self.mean = np.concatenate([self.mean, as_vector(values, "the value")])
        self.covariance = np.pad(self.covariance, padding)
        self.covariance[-space.dimension :, -space.dimension :] = covariance

    def _linked(self, model: AnyModel, links: Sequence[Link]) -> AnyModel:
        states, outputs = self.process.space, model.space
        rows = [
            (
                *(outputs.stored_index(link.target), states.stored_index(link.source)),
                *(outputs.index(link.target), states.index(link.source), *link[2:]),
            )
            for link in links
        ]
        rotations = ~outputs.layout[outputs.layout < 0]
        if any(0 <= row[0] - start < 4 for row in rows for start in rotations):
            raise ValueError("nothing can be added to a rotation: name the other states")
        return model.changed(links=np.vstack([model.links, *rows]))


def _require_own_function(model: BaseModel, name: str) -> None:
    if not model.has_own_function:
        raise ValueError(f"{name} belongs to a built-in model, which cannot read it from a state")


def _links(targets: Sequence[str], sources: Sequence[str], gains: Array) -> list[Link]:
    return [Link(targets[i], sources[j], gains[i, j]) for i, j in np.argwhere(gains)]


def _stationary(transition: Array, noise: Array) -> Array:
    """Return the covariance at which w' = Ψ w + ζ settles or, if it never does, that of ζ."""
    if np.abs(np.linalg.eigvals(transition)).max() >= 1:
        return noise
    from scipy.linalg import solve_discrete_lyapunov  # slow to import

    return np.asarray(solve_discrete_lyapunov(transition, noise))
