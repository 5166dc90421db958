"""A whole sequence of measurements, of one sensor or several, as checked rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_array, as_covariance, as_vector, require_finite
from kf_estimator.core.linalg import passes_as_covariance
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel

Sensors = MeasurementModel | Sequence[MeasurementModel]
Table = ArrayLike | Sequence[ArrayLike | None]
"""A row for each step, or None where there is none."""
Tables = Table | Sequence[Table | None]
"""One table, or one for each of a list of sensors."""


class RunOptions(TypedDict, total=False):
    dt: ArrayLike | None
    inputs: ArrayLike | None
    predict_first: bool
    noise: Tables | None


class Rows(NamedTuple):
    """Row k of each array belongs to step k. The sensors' columns stand side by side."""

    models: tuple[MeasurementModel, ...]
    values: Array
    noises: tuple[Array | None, ...]
    """For each sensor its rows' own covariances, if they have any."""
    steps: Array
    inputs: Array
    predict_first: bool

    def spans(self) -> Iterator[tuple[slice, slice]]:
        """Give each sensor's columns in the values and in the records."""
        values = itertools.accumulate((each.space.size for each in self.models), initial=0)
        records = itertools.accumulate((each.record_size for each in self.models), initial=0)
        for a, b in zip(itertools.pairwise(values), itertools.pairwise(records), strict=True):
            yield slice(*a), slice(*b)


def as_models(model: Sensors) -> tuple[MeasurementModel, ...]:
    models = tuple(model) if isinstance(model, Sequence) else (model,)
    if not models or not all(isinstance(each, MeasurementModel) for each in models):
        raise TypeError(f"a MeasurementModel or a list of them must come first, not {model!r}")
    return models


def as_steps(process: ProcessModel, dt: ArrayLike | None, count: int) -> Array:
    steps = require_finite(as_vector(process.default_step if dt is None else dt, "dt"), "dt")
    if len(steps) not in (1, count) or (steps < 0).any():
        raise ValueError(f"dt must be one step or {count} of them, and none negative")
    if (steps > process.longest_step).any():
        raise ValueError(f"dt is {steps.max():g} s, too many of this model's steps: is it seconds?")
    return np.broadcast_to(steps, count).copy()


def as_inputs(inputs: ArrayLike | None, count: int) -> Array:
    rows = np.zeros((count, 0)) if inputs is None else _table(inputs, "the inputs")
    if len(rows) != count:
        raise ValueError(f"there are {len(rows)} rows of inputs for {count} measurements")
    return require_finite(rows, "the inputs")


def as_rows(
    process: ProcessModel,
    model: Sensors,
    measurements: Tables,
    dt: ArrayLike | None,
    inputs: ArrayLike | None,
    predict_first: bool,
    noise: Tables | None = None,
) -> Rows:
    models = as_models(model)
    given = cast(Sequence[Table], measurements if isinstance(model, Sequence) else [measurements])
    noises = cast(Sequence[Table | None] | None, noise if isinstance(model, Sequence) else [noise])
    noises = [None] * len(models) if noises is None else noises
    if not len(models) == len(given) == len(noises):
        raise ValueError(f"for {len(models)} sensors, give as many tables of measurements or noise")
    tables = [_measured(*pair) for pair in zip(models, given, strict=True)]
    count = len(tables[0])
    if any(len(each) != count for each in tables):
        raise ValueError(
            f"the sensors have {[len(each) for each in tables]} rows: give each a row for every"
            " step, with NaN or None where it is silent"
        )
    return Rows(
        models,
        tables[0] if len(tables) == 1 else np.hstack(tables),
        tuple(_noises(*each) for each in zip(models, tables, noises, strict=True)),
        as_steps(process, dt, count),
        as_inputs(inputs, count),
        bool(predict_first),
    )


def _table(values: object, name: str, width: int = 1) -> Array:
    if isinstance(values, Sequence) and any(row is None for row in values):
        shape = next((np.shape(row) for row in values if row is not None), width)
        values = [np.full(shape, np.nan) if row is None else row for row in values]
    array = as_array(values, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have one row for each step, but have shape {array.shape}")
    return array[:, None].copy() if array.ndim == 1 else array


def _measured(model: MeasurementModel, measurements: Table) -> Array:
    values = _table(measurements, "the measurements", model.space.size)
    if values.shape[1] != model.space.size:
        raise ValueError(
            f"the measurements have {values.shape[1]} components, but the model {model.space.size}"
        )
    if np.isinf(values).any():
        raise ValueError("the measurements hold infinity: mark a missing component with NaN")
    return values


def _noises(model: MeasurementModel, values: Array, noise: Table | None) -> Array | None:
    if noise is None:
        return None
    given, size, count = as_array(noise, "the noise"), len(model.noise), len(values)
    if given.shape not in ((count,), (count, size), (count, size, size)):
        raise ValueError(
            f"the noise must have a variance, a diagonal or a {size}x{size} matrix for each of the"
            f" {count} rows, but has shape {given.shape}"
        )
    matrices = given if given.ndim == 3 else given.reshape(count, -1, 1) * np.eye(size)
    matrices[np.isnan(values).all(axis=1)] = np.eye(size)  # it is not used, and may be NaN too
    for row, matrix in enumerate(matrices):
        if not passes_as_covariance(matrix):
            as_covariance(matrix, f"the noise of row {row}", size)
    return matrices
