"""A process model: x' = f(x, u, t, dt, p, w), in steps or in continuous time."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array
from kf_estimator.core.errors import ModelError
from kf_estimator.core.models import arguments, clocked, exponential, integration
from kf_estimator.core.models.base import BaseModel, Domain, Function, Noise
from kf_estimator.core.models.densities import Density
from kf_estimator.core.models.differences import differentiate
from kf_estimator.core.models.evaluation import (
    COLUMN,
    DIFFUSION,
    GAIN,
    POWER,
    RATE,
    ROW,
    TARGET,
    NativeModel,
)
from kf_estimator.core.models.functions import Role
from kf_estimator.core.native import Routine
from kf_estimator.core.spaces import Bounds, Space

_MOST_SUBSTEPS = 1e8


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

    _has_step = True

    def __init__(
        self,
        function: Function,
        noise: Noise,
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
            step, with_jacobian = exponential.step_exactly, exponential.linearize_exactly
            return whole.replace(inner=rates, function=step, linearize=with_jacobian, max_step=0.0)
        step, with_jacobian = integration.integrate, integration.linearize_integrated
        return whole.replace(
            inner=rates, function=step, linearize=with_jacobian, differentiate=differentiate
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
