"""A measurement model: z = h(x, u, t, p, v), and its rule for outliers."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import as_covariance
from kf_estimator.core.consistency import nis_quantile
from kf_estimator.core.linalg import passes_as_covariance
from kf_estimator.core.models.base import BaseModel, Extras, Function, Noise
from kf_estimator.core.spaces import Space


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
        noise: Noise,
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
        return twin

    def give_back(self: AnyMeasurement, twin: AnyMeasurement) -> None:
        self._spares.append(twin)

    @functools.cached_property
    def record_size(self) -> int:
        size = self.space.dimension
        return 4 + size + size * size


AnyMeasurement = TypeVar("AnyMeasurement", bound=MeasurementModel)


def _outlier_rule(
    size: int, gate: float | None, gate_sigmas: float | None, tail: float | None
) -> Extras:
    if gate is not None and not 0 < gate <= 1:
        raise ValueError(f"gate is a probability such as 0.999, not {gate}; or use gate_sigmas")
    if not all(value is None or value > 0 for value in (gate_sigmas, tail)):
        raise ValueError("gate_sigmas and tail must be positive")
    limit = math.inf if gate_sigmas is None else gate_sigmas * gate_sigmas
    tail = tail if tail and tail < math.inf else 0.0
    gates = [min(limit, nis_quantile(gate or 1.0, k, tail)) for k in range(1, size + 1)]
    return {"gates": [math.inf, *gates], "tail": tail}
