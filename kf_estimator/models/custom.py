"""A user's own model, as `model: my_package.module:MyModel` names it."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from kf_estimator.core import MeasurementModel, ProcessModel
from kf_estimator.core.arrays import as_covariance


class Model:
    """A whole system for the node. Subclass it, or write a function that returns one.

    Args:
        process: its states' names are the published ones. Steps vary in length, so its function
            should take `dt` or be `continuous`. For `filter: imm`, give one for each mode, by
            name; other filters use the first.
        mean, covariance: the estimate at the first reading.
        measurements: by the names that sensors' `measurement` keys use.
        inputs: a name for each component of u, which sensors' `inputs` keys use.
    """

    def __init__(
        self,
        process: ProcessModel | Mapping[str, ProcessModel],
        mean: ArrayLike,
        covariance: ArrayLike,
        measurements: Mapping[str, MeasurementModel] | None = None,
        inputs: Sequence[str] = (),
    ) -> None:
        self.modes = dict(process) if isinstance(process, Mapping) else {}
        every = list(self.modes.values()) if isinstance(process, Mapping) else [process]
        if not every or not all(isinstance(each, ProcessModel) for each in every):
            raise TypeError(f"the process is a ProcessModel, or several by name, not {process!r}")
        self.process = process = every[0]
        self.mean = process.space.point(mean, "the model's mean")
        self.covariance = as_covariance(
            covariance, "the model's covariance", process.space.dimension
        )
        self.measurements = dict(measurements or {})
        self.inputs = tuple(inputs)

    def revision(self) -> list[tuple[object, bytes]]:
        """Return what differs from before if any of its models has been changed or replaced."""
        models = self.process, *self.modes.values(), *self.measurements.values()
        return [(each, each.follow()) for each in models]


def load_model(spec: str, parameters: Mapping[str, float]) -> Model:
    """Import `module:name` and call it with the parameters. This runs the user's code."""
    module_name, _, name = spec.partition(":")
    try:
        model = getattr(importlib.import_module(module_name), name)(**parameters)
    except Exception as error:
        hint = "; is its package installed and sourced?" if isinstance(error, ImportError) else ""
        raise ValueError(f"loading {spec} raised {type(error).__name__}: {error}{hint}") from error
    if not isinstance(model, Model):
        raise ValueError(f"{spec} gave a {type(model).__name__}, not a kf_estimator.Model")
    return model
