"""A robot's track. The modules that it calls find its pose, stand, coast and recover."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from kf_estimator.core import FilterError, MeasurementModel, Update
from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.mixture import GaussianSumFilter
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion import anchoring, coasting, locating, recovery, standing
from kf_estimator.fusion.estimate import RobotEstimate
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.readings import Reading
from kf_estimator.fusion.robot_system import RobotSystem
from kf_estimator.fusion.sensors.channel import Measurement
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.system import System
from kf_estimator.fusion.track import Outcome, Track
from kf_estimator.models import motion, robot

_NO_INPUT = np.array(motion.NO_INPUT)
_CONSTRAINT_PERIOD = SECOND // 10


class RobotTrack(Track):
    system: RobotSystem

    def __init__(self, system: RobotSystem) -> None:
        super().__init__(system)
        self.imu_position: Triple = rot.ZERO
        system.place_imu(self.imu_position)
        self.known = system.given_pose
        """The parts of the pose that are tied to the world, or are being sought."""
        self.is_seeking = False
        """Whether several headings or places are being tried."""
        self.standing_by = ""
        """The sensor that says the robot stands, if one does."""
        self.woke_at = 0
        self._next_constraint = 0
        self.sensor = ""
        """The sensor whose reading is being fused."""
        self.heading_is_guessed = False
        self._assumed = system.assumed

    @property
    def is_level(self) -> bool:
        return "roll" in self.known or "pitch" in self.known

    def level(self, force: Triple) -> None:
        locating.level(self, force)

    def pose(self) -> Transform:
        return Transform(*self.system.robot.pose(self.filter.mean))

    def adopt_system(self, system: System) -> None:
        assert isinstance(system, RobotSystem)
        system.place_imu(self.imu_position)
        super().adopt_system(system)

    def estimate_maker(self) -> Callable[[Array, Array], RobotEstimate]:
        inputs = motion.NO_INPUT if self.standing_by else self.inputs
        unknown = self.system.sought - self.known
        return functools.partial(RobotEstimate, self.stamp, self.system, inputs, unknown)

    def apply(self, name: str, reading: Reading, stamp: int) -> Outcome:
        self.sensor = name
        if stamp > self.liveness.deadline(name) and self.system.sensors[name].starts_estimate:
            self.advance(stamp)
            recovery.resume(self)
        outcome = super().apply(name, reading, stamp)
        if stamp >= self._next_constraint and self.is_started:
            self._next_constraint = stamp + _CONSTRAINT_PERIOD
            if self.system.config.no_side_slip and not self.standing_by:
                self.constrain(self.system.side_slip, self._u)
            if self.is_seeking:
                locating.end_search_if_agreed(self)
        return outcome

    def constrain(self, model: MeasurementModel, u: Array) -> Update | None:
        """Fuse a measurement of zero that comes from no sensor."""
        try:
            return self.filter.update(model, np.zeros(model.space.size), u)
        except FilterError as error:
            self.note(Problem.MODEL_ERROR, str(error))
            return None

    def _predict(self, dt: float, u: Array) -> None:
        system = self.system
        if self.standing_by:
            self.filter.process, u = system.standing, _NO_INPUT
        elif system.robot.is_inertial and not self.inputs[motion.ACTIVE]:
            self.filter.process = system.blind
        else:
            self.filter.process = system.process
        super()._predict(dt, u)

    def set_imu_sample(self, sample: tuple[float, ...], position: Triple, stamp: int) -> None:
        """Take the input for the time up to this stamp, unless that was a long silence."""
        if stamp > self.liveness.deadline(self.system.input_sensor):
            self.advance(stamp)
        if position != self.imu_position:
            self.imu_position = position
            self.system.place_imu(position)
        self.set_input(sample)

    def restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        before = self.journal and self.filter.moments()
        self.filter.restart(stored, values, coordinates, block)  # type: ignore[attr-defined]
        if self.journal and before:
            self.journal.forget(before, self.filter, coordinates)

    def restart_named(self, names: Sequence[str], values: Array, variances: Array) -> None:
        space = self.system.space
        stored, coordinates = (
            [find(name) for name in names] for find in (space.stored_index, space.index)
        )
        self.restart(np.array(stored, int), values, np.array(coordinates, int), np.diag(variances))

    def moments_of(self, names: Sequence[str]) -> tuple[Array, Array]:
        space, (mean, covariance) = self.system.space, self.filter.moments()
        variances = covariance.diagonal()[[space.index(name) for name in names]]
        return mean[[space.stored_index(name) for name in names]], variances

    def _fuse(self, measurement: Measurement) -> None:
        channel = measurement.channel
        if names := sorted(self._assumed & channel.observes):
            self._assumed -= channel.observes
            self.restart_named(names, self.moments_of(names)[0], self.system.vague_variances(names))
        if channel.anchors or channel.kind is robot.WORLD_VELOCITY:
            if self.sensor in self.liveness.stale and "px" in channel.observes:
                recovery.return_from_outage(self)
            locating.adopt_unknown(self, measurement)
        before = self.filter.copy() if self.standing_by else None
        update = self._update(measurement)
        if before is not None and standing.is_contradicted_by(update):
            self.filter = before
            standing.wake(self)
            update = self._update(measurement)
        is_in_doubt = channel.name in self.memory or not update.accepted
        if is_in_doubt and recovery.is_lost(self, measurement, update):
            recovery.believe(self, measurement)
            update = self._update(measurement._replace(model=measurement.model.with_outlier_rule()))
        self._record(measurement, update)

    def replace(self, before: tuple[Array, Array], found: list[anchoring.Hypothesis]) -> None:
        system, time, self.is_seeking = self.system, self.filter.time, len(found) > 1
        if self.is_seeking:  # without resampling, which could drop the true one before it shows
            bank = self.filter = GaussianSumFilter(system.process, system.mean, system.covariance)
            means, covariances = map(np.array, zip(*found, strict=True))
            bank.set_hypotheses(means, covariances, np.ones(len(found)))
        else:
            self.filter = system.new_filter(system.mean, system.covariance)
            self.filter.set_moments(*found[0])
        self.filter.time = time
        if self.journal:
            self.journal.forget(before, self.filter, None)

    def _on_stale(self, names: list[str]) -> None:
        if not names:
            return
        system = self.system
        if self.standing_by in names:
            standing.wake(self)
        if system.input_sensor in names:
            stops = system.sensors[system.input_sensor].settings.stop_on_timeout
            self.inputs = (*motion.NO_INPUT[:-1], float(stops))
            self._u = np.array(self.inputs)
        is_idle = not (self.is_seeking or self.liveness.live())
        if is_idle and isinstance(self.filter, GaussianSumFilter):
            self.filter = self.filter.merged()  # so that a long silence is quick to catch up with
        coasting.stop_unmeasured(self, names)
