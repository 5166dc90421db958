"""The interface of every filter."""

from __future__ import annotations

import copy
import functools
import math
import warnings
from collections.abc import Callable
from typing import NoReturn, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import EMPTY, Array, Indices, as_covariance, as_vector, require_finite
from kf_estimator.core.assignment import Refused, given_out
from kf_estimator.core.errors import FilterError, ModelError, PrecisionError
from kf_estimator.core.filters.sequences import Rows, Sensors, Tables, as_rows
from kf_estimator.core.models.base import BaseModel
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.results import INNOVATION, WEIGHT, Belief, Trajectory, Update
from kf_estimator.core.spaces import Space

AnyFilter = TypeVar("AnyFilter", bound="Filter")
Step = TypeVar("Step", bound=Callable[..., object])

_FLOAT = np.dtype(np.float64)

# How a compiled step ends.
DONE, NOT_FINITE, INDEFINITE, IMPRECISE = range(4)

TOO_VAGUE = (
    "the variances span more digits than a float has, so the result would be rounding: narrow the"
    " prior, or use the SquareRootUnscentedKalmanFilter, which bears ratios up to 1e26"
)


def atomic(step: Step) -> Step:
    """Have a filter's method undo its changes if it raises, or returns a status of failure."""

    @functools.wraps(step)
    def undoing(self: Filter, *arguments: object) -> object:
        undo = self._undoer()
        result: object = NOT_FINITE
        try:
            result = step(self, *arguments)
        finally:
            if isinstance(result, int) and result != DONE:
                undo()
        return result

    return cast(Step, undoing)


class Filter:
    """An estimate of n states, predicted with a process model and updated with measurements.

    A call that raises leaves the filter as it was. It can be copied and pickled.
    """

    _belief: Belief | None = None
    """How an update's record is followed by the gain and the prediction, if it is."""

    def __init__(self, process: ProcessModel, time: float) -> None:
        if not isinstance(process, ProcessModel):
            raise TypeError(f"a filter takes a ProcessModel first, not {process!r}")
        self._space = process.space
        self.process, self.time = process, time

    @property
    def space(self) -> Space:
        """The states' names, and how they add and subtract."""
        return self._space

    @property
    def process(self) -> ProcessModel:
        """The process model. It can be assigned another one of the same states."""
        return self._process

    @process.setter
    def process(self, process: ProcessModel) -> None:
        if process is getattr(self, "_process", None):  # touching __dict__ would slow each step
            return
        if not (isinstance(process, ProcessModel) and process.space.is_like(self._space)):
            raise ValueError(
                f"this filter needs a ProcessModel of {self._space}, with the same angles and"
                f" bounds, not of {getattr(process, 'space', process)}: build a new filter"
            )
        self._require_servable(process)
        self._process, self._longest_step = process, process.longest_step
        self._doubts_input = process.ignores_input

    def _require_servable(self, process: ProcessModel) -> None:
        """Raise a ValueError if this kind of filter cannot run the process."""

    @property
    def time(self) -> float:
        """In seconds. Each prediction adds its step, and models get it as `t`."""
        return self._time

    @time.setter
    def time(self, time: float) -> None:
        if not math.isfinite(time):
            raise ValueError(f"the time must be a finite number of seconds, not {time}")
        self._time = float(time)

    @property
    def mean(self) -> Array:
        """A copy of the mean (n,). It can be assigned as a whole."""
        return given_out(self.moments()[0])

    @mean.setter
    def mean(self, mean: ArrayLike) -> None:
        self._move_to(self._space.point(mean, "the mean"))

    def _move_to(self, mean: Array) -> None:
        self.set_moments(mean, self.moments()[1])

    @property
    def covariance(self) -> Array:
        """A copy of the covariance (n, n). It can be assigned as a whole."""
        return given_out(self.moments()[1])

    @covariance.setter
    def covariance(self, covariance: ArrayLike) -> None:
        checked = as_covariance(covariance, "the covariance", self._space.dimension)
        self.set_moments(self.moments()[0], checked)

    def moments(self) -> tuple[Array, Array]:
        """Return copies of the mean (n,) and the covariance (n, n)."""
        raise NotImplementedError

    def set_moments(self, mean: Array, covariance: Array) -> None:
        # As `reset`, for arrays that are known to be sound; the filter keeps them.
        raise NotImplementedError

    def restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        # Gives some states new values and a covariance that is independent of the others.
        places = [np.ascontiguousarray(each, np.int64) for each in (stored, coordinates)]
        values, block = (np.ascontiguousarray(each, float) for each in (values, block))
        limits = self._space.size, self._space.dimension
        fits = values.shape == places[0].shape == (len(values),)
        if not (fits and block.shape == places[1].shape * 2 == (len(block),) * 2) or any(
            not 0 <= i < limit for each, limit in zip(places, limits, strict=True) for i in each
        ):
            raise ValueError("restart takes places within the state, each with its value")
        self._restart(places[0], values, places[1], block)

    def _restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        raise NotImplementedError(f"a {type(self).__name__} cannot restart single states")

    def _predict(self, dt: float, u: Array) -> int:
        raise NotImplementedError

    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        raise NotImplementedError

    def _undoer(self) -> Callable[[], None]:
        """Return what undoes a step. Steps replace their arrays, and never change them."""
        return functools.partial(setattr, self, "__dict__", self.__dict__.copy())

    def copy(self: AnyFilter) -> AnyFilter:
        """Return an independent filter in the same state, which shares the process model."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __copy__(self: AnyFilter) -> AnyFilter:
        return self.copy()

    def __deepcopy__(self: AnyFilter, memo: dict[int, object]) -> AnyFilter:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    def reset(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        """Replace the estimate with a Gaussian: a mean (n,), and (n, n), (n,) or one variance."""
        self.set_moments(
            self._space.point(mean, "the mean"),
            as_covariance(covariance, "the covariance", self._space.dimension),
        )

    def predict(self, dt: float | None = None, u: ArrayLike | None = None) -> None:
        """Move the estimate on by `dt` seconds, under the input vector u.

        By default `dt` is the process's `default_step`, which is usually 1.
        """
        dt = self._process.default_step if dt is None else float(dt)
        if not 0.0 <= dt <= self._longest_step:
            raise ValueError(f"dt must be 0 to {self._longest_step:.3g} seconds, not {dt}")
        inputs = EMPTY if u is None else _vector(u, "u")
        if self._doubts_input and len(inputs):
            self._doubt_input()
        status = self._predict(dt, inputs)
        if status:
            self._fail(status, self._process, inputs, dt)
        self._time += dt

    def _doubt_input(self) -> None:
        warnings.warn(
            "u was given, but the process takes no u, and its v or w receives noise. If that"
            " argument is meant as the input, call it u.",
            stacklevel=3,
        )
        self._doubts_input = False

    def update(
        self,
        model: MeasurementModel,
        z: ArrayLike,
        u: ArrayLike | None = None,
        *,
        noise: ArrayLike | None = None,
    ) -> Update:
        """Correct the estimate with a measurement (m,), in which NaN marks a missing component.

        `noise` is this measurement's own covariance, as (m, m), (m,) or one variance.
        """
        if not isinstance(model, MeasurementModel):
            raise TypeError(f"update takes a MeasurementModel and then z, not {model!r}")
        if noise is not None:
            update = self.update(twin := model.borrow(noise), z, u)
            model.give_back(twin)
            return update
        values, belief, length = _vector(z, "z"), self._belief, model.record_size
        if len(values) != model.space.size:
            raise ValueError(f"z has {len(values)} components, but the model {model.space.size}")
        inputs = EMPTY if u is None else _vector(u, "u")
        numbers = np.empty(length + belief[1] * len(values) + belief[2] if belief else length)
        status = self._update(model, values, inputs, numbers)
        if status:
            if np.isinf(values).any():
                raise ValueError(f"z is {values}: mark a missing component with NaN")
            self._fail(status, model, inputs, 0.0)
        return Update(numbers, length, belief)

    def run(
        self,
        model: Sensors,
        measurements: Tables,
        *,
        dt: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        predict_first: bool = True,
        noise: Tables | None = None,
        keep_predictions: bool = False,
    ) -> Trajectory:
        """Predict and update for each of N rows. This advances the filter.

        Args:
            model: a measurement model, or a list of them, which update in that order.
            measurements: (N, m), or a list with one such table for each model. NaN, None and
                masked entries are missing.
            dt: the seconds of every step, or (N,) of them.
            inputs: u for each row, (N, inputs).
            predict_first: if false, the present estimate is the prior of the first row.
            noise: each row's own covariance, as (N,), (N, m) or (N, m, m); or a list of those.
            keep_predictions: also return the moments before each row's updates.
        """
        rows = as_rows(self._process, model, measurements, dt, inputs, predict_first, noise)
        return self._run_rows(rows, keep_predictions)

    @atomic
    def _run_rows(self, rows: Rows, keep_predictions: bool) -> Trajectory:
        result = self._blank_trajectory(rows, keep_predictions)
        sensors = list(zip(rows.models, rows.noises, rows.spans(), strict=True))
        self._doubts_input = False  # the inputs may be the sensors'
        for k, (values, u) in enumerate(zip(rows.values, rows.inputs, strict=True)):
            try:
                if k or rows.predict_first:
                    self.predict(rows.steps[k], u)
                if result.predicted_means is not None and result.predicted_covariances is not None:
                    result.predicted_means[k], result.predicted_covariances[k] = self.moments()
                for model, noises, (columns, places) in sensors:
                    z, noise = values[columns], None if noises is None else noises[k]
                    if len(sensors) > 1 and np.isnan(z).all():
                        record = result.records[k, places]
                        record[:INNOVATION], record[INNOVATION:], record[WEIGHT] = 0.0, np.nan, 1.0
                    else:
                        result.records[k, places] = self.update(model, z, u, noise=noise).record
            except FilterError as error:
                error.args = (f"at row {k}: {error}",)
                raise
            self._note_row(result, k)
        return result

    def _note_row(self, result: Trajectory, row: int) -> None:
        result.times[row] = self._time
        result.means[row], result.covariances[row] = self.moments()

    def _blank_trajectory(self, rows: Rows, keep_predictions: bool) -> Trajectory:
        count, sizes = len(rows.values), tuple(each.record_size for each in rows.models)
        shapes = (count, self._space.size), (count, *[self._space.dimension] * 2)
        predicted = [np.empty(shape) if keep_predictions else None for shape in shapes]
        return Trajectory(
            self._space.names,
            np.empty(count),
            np.empty(shapes[0]),
            np.empty(shapes[1]),
            np.empty((count, sum(sizes))),
            predicted_means=predicted[0],
            predicted_covariances=predicted[1],
            record_sizes=sizes,
        )

    def _fail(self, status: int, model: BaseModel, u: Array, dt: float) -> NoReturn:
        """Find out why a compiled step gave up, and raise that."""
        mean = self.moments()[0]
        require_finite(u, "u")
        model.check_at(self._process.domain, mean, u, self._time, dt)
        kind = "process" if isinstance(model, ProcessModel) else "measurement"
        if np.isnan(model.noise).any():
            raise FilterError(f"the {kind} noise has no finite variance: use a particle filter")
        if status == IMPRECISE:
            raise PrecisionError(TOO_VAGUE)
        if status == INDEFINITE:
            raise FilterError(
                f"the {kind} step left the covariance indefinite: use sigma points without a"
                " negative weight, such as CubaturePoints()"
            )
        if model.continuous:
            raise ModelError(
                f"the process could not be integrated from x = {mean}: it is too stiff, or it"
                " overflows. Lower its max_step, or write it as a LinearProcess, which is exact"
            )
        raise ModelError(
            f"the {kind} model gave NaN or infinity near x = {mean}, though not at it:"
            " it must hold wherever the state may be, and not overflow"
        )


Refused("use mean").refuse(Filter, "x", "state")
Refused("use covariance").refuse(Filter, "P")
Refused("it belongs to a model").refuse(
    Filter, *["A", "B", "C", "F", "H", "Q", "R", "noise", "parameters", "gate"]
)
Refused("it is an argument of predict").refuse(Filter, "dt", "u")
Refused("it is fixed when the filter is built").refuse(
    Filter,
    *[
        "order",
        "iterations",
        "centred",
        "nominal",
        "alpha",
        "beta",
        "kappa",
        "particles",
        "resampling",
        "threshold",
    ],
    *["roughening", "seed", "cells", "sampled"],
)


def _vector(value: ArrayLike, name: str) -> Array:
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.strides == (8,):
        return value
    if type(value) is float:
        return np.array((value,))
    return as_vector(value, name)
