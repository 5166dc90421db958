"""A track: all that readings change, and so all that a rewind restores."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from kf_estimator.core import Filter, FilterError, LostTrackWarning, Update
from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.mixture import GaussianSumFilter
from kf_estimator.core.weighted import WeightedPointFilter
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.health import Finding
from kf_estimator.fusion.liveness import Liveness
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import Reading
from kf_estimator.fusion.sensors.channel import Measurement
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.system import System

AnyTrack = TypeVar("AnyTrack", bound="Track")


class Outcome:
    """What came of one reading."""

    __slots__ = ("findings", "is_fused", "refusal", "updates")

    def __init__(self) -> None:
        self.is_fused = False
        self.refusal: Problem | None = None
        self.findings: list[Finding] = []
        self.updates: list[tuple[Measurement, Update]] = []


class Journal(Protocol):
    """Hears of each change that is not an update, as a smoother must."""

    def predict(self, estimator: Filter, dt: float, u: Array) -> None: ...

    def forget(
        self, before: tuple[Array, Array], after: Filter, coordinates: Indices | None
    ) -> None: ...


class Track:
    """The filter and its time, the input, and what sensors remember. Its values are immutable."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.filter = system.new_filter(system.mean, system.covariance)
        self.stamp = 0
        self.is_started = False
        self.inputs = system.no_input
        self._u = np.array(self.inputs)
        self.memory: dict[str, Any] = {}
        self.liveness = Liveness()
        self.failure: Finding | None = None
        """Why the last prediction could not be made."""
        self.journal: Journal | None = None
        self.withholds = False
        """While true, measurements are only compared with the estimate, as a test of it."""
        self._outcome = Outcome()

    def copy(self: AnyTrack) -> AnyTrack:
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        twin.filter, twin.memory = self.filter.copy(), self.memory.copy()
        twin.liveness, twin.journal = self.liveness.copy(), None
        return twin

    def preview(self) -> Track:
        """Return a copy that will only be predicted, for which one hypothesis is enough."""
        twin = self.copy()
        if isinstance(twin.filter, GaussianSumFilter):
            twin.filter = twin.filter.merged()
        return twin

    def adopt_system(self, system: System) -> None:
        """Go on under other noise and gates; the states must be the same."""
        self.system, self.filter.process = system, system.process

    def estimate(self) -> Estimate:
        return self.estimate_maker()(*self.filter.moments())

    def estimate_maker(self) -> Callable[[Array, Array], Estimate]:
        """Return what makes the present estimate from a mean and a covariance."""
        return functools.partial(Estimate, self.stamp, self.system)

    def apply(self, name: str, reading: Reading, stamp: int) -> Outcome:
        sensor = self.system.sensors[name]
        outcome = self._outcome = Outcome()
        if not self.is_started:
            self.stamp = stamp
        try:
            sensor.prepare(reading, stamp, self)
            self.advance(stamp)
            sensor.fuse(reading, stamp, self)
        except Unusable as unusable:
            self._refuse(unusable.problem, unusable.detail)
        if outcome.is_fused:
            self.is_started = self.is_started or sensor.starts_estimate
            self.liveness.hear(name, stamp, sensor.settings.timeout, sensor.starts_estimate)
        return outcome

    def attempt(self, part: Callable[[Any, int, Any], None], reading: Any, stamp: int) -> None:
        """Fuse one part of a reading; if it is unusable, the other parts still count."""
        try:
            part(reading, stamp, self)
        except Unusable as unusable:
            self._refuse(unusable.problem, unusable.detail)

    def _refuse(self, problem: Problem, detail: str) -> None:
        self._outcome.refusal = problem
        self.note(problem, detail)

    def note(self, problem: Problem, detail: str) -> None:
        self._outcome.findings.append(Finding(problem, detail))

    def accept(self) -> None:
        """Count the reading as used, though it made no update."""
        self._outcome.is_fused = True

    def set_input(self, inputs: tuple[float, ...]) -> None:
        self.inputs, self._u = inputs, np.array(inputs)
        self._outcome.is_fused = True

    def advance(self, stamp: int) -> None:
        """Predict to a stamp. Long gaps go by whole seconds, so that part of one can be kept."""
        while self.stamp < stamp:
            self.step_toward(stamp)

    def step_toward(self, stamp: int) -> None:
        deadline = self.liveness.next_deadline
        if deadline <= self.stamp:
            self._on_stale(self.liveness.expire(self.stamp))
            return
        end = min(stamp, self.stamp + SECOND)
        if deadline < end:
            self._on_stale(self.liveness.expire(self.stamp))  # the deadline may have moved on
            end = min(end, self.liveness.next_deadline)
        try:
            self._predict((end - self.stamp) / SECOND, self._u)
            self.failure = None
        except FilterError as error:
            self.failure = Finding(Problem.MODEL_ERROR, str(error))
            self.filter.time += (end - self.stamp) / SECOND
        self.stamp = end

    def _predict(self, dt: float, u: Array) -> None:
        if self.journal is None:
            self.filter.predict(dt, u)
        else:
            self.journal.predict(self.filter, dt, u)

    def _on_stale(self, names: list[str]) -> None:
        """React to sensors that have just fallen silent."""

    def update(self, measurement: Measurement) -> None:
        if self.withholds:
            kept, self.filter = self.filter, self.filter.copy()
            try:
                self._outcome.updates.append((measurement, self._update(measurement)))
            finally:
                self.filter = kept
            self.accept()
        else:
            self._fuse(measurement)

    def _fuse(self, measurement: Measurement) -> None:
        self._record(measurement, self._update(measurement))

    def _update(self, measurement: Measurement) -> Update:
        _, model, value, arguments, _ = measurement
        u = np.array(self.inputs + arguments) if arguments else self._u
        estimator = self.filter
        try:
            if not isinstance(estimator, WeightedPointFilter):
                return estimator.update(model, value, u)
            recoveries = estimator.recoveries
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", LostTrackWarning)  # health reports it
                update = estimator.update(model, value, u)
        except FilterError as error:
            raise Unusable(Problem.MODEL_ERROR, str(error)) from None
        if estimator.recoveries > recoveries:
            self.note(Problem.LOST_TRACK, "the filter started again near the measurement")
        return update

    def _record(self, measurement: Measurement, update: Update) -> None:
        outcome = self._outcome
        outcome.updates.append((measurement, update))
        if measurement.finding is not None:
            outcome.findings.append(measurement.finding)
        if update.accepted:
            outcome.is_fused = True
        else:
            self._refuse(Problem.GATE, f"the last was {update.nis**0.5:.3g} sigmas off")
