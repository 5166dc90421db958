"""The estimator that the node, replay and tuning all run."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from kf_estimator.core import FilterError, ModelError
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.frames import FrameTree, Transform
from kf_estimator.fusion.geodesy import Datum, is_on_earth
from kf_estimator.fusion.health import Health
from kf_estimator.fusion.health.assessment import Books
from kf_estimator.fusion.own_clock import OwnClock
from kf_estimator.fusion.policies.navigator import Navigator
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import PoseReading, Reading, Triple, with_tuples
from kf_estimator.fusion.sensors.base import Surroundings
from kf_estimator.fusion.sensors.mounted import unit
from kf_estimator.fusion.sensors.noise import covariance_under, noise_rule
from kf_estimator.fusion.sensors.odometry import PoseSensor
from kf_estimator.fusion.sensors.parts import AT_BASE
from kf_estimator.fusion.settings import SECOND, ConfigError, SensorSettings, Settings, suggest
from kf_estimator.fusion.settled import Settled, each_reading
from kf_estimator.fusion.systems.base import CustomSystem, System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.timeline import MAX_EVENTS, Batch, Timeline
from kf_estimator.fusion.warm_up import warm_up
from kf_estimator.models.custom import Model, load_model
from kf_estimator.models.fields import POSE
from kf_estimator.models.robot import ROBOT_MODELS

_MOST_AHEAD = SECOND
_ANOTHER_CLOCK = 86_400 * SECOND
_LONGEST_GAP, _AS_GOOD_AS_ANY = 3600 * SECOND, 60 * SECOND  # after which all is stale, and at rest
_IN_TRANSIT = SECOND // 5  # a given pose that is no older has only been on its way


class Estimator:
    """Fuses readings in stamp order, whatever order they arrive in.

    It owns no clock, thread or socket: tell it what arrived with `add`, and ask `estimate_at`.
    Stamps are integer nanoseconds. Bad data never raises; `health` accounts for it.

    Args:
        model: your own model, in place of the one that the settings name.
        frames: transforms to share with another estimator.
    """

    def __init__(
        self, settings: Settings, *, model: Model | None = None, frames: FrameTree | None = None
    ) -> None:
        self.settings = settings
        self.model = model or _load(settings)
        landmarks = {name: _in_space(*place) for name, place in settings.landmarks.items()}
        self._surroundings = Surroundings(frames or FrameTree(), landmarks=landmarks)
        if settings.datum:
            self.datum = Datum(*settings.datum)
        self.system = self._build(settings)
        self._revision = self.model and self.model.revision()
        self.smoothed: Estimate | None = None
        """With `smoothing_lag`: at the last stamp asked for that is so far before the latest."""
        self._books = Books(self.system)
        self._ledgers = self._books.ledgers
        self._now: int | None = None
        self._first_now: int | None = None
        self._poses_given = self._reset_at = 0
        # A negative time offset makes a reading late by that much.
        offsets = [sensor.time_offset for sensor in settings.sensors.values()]
        lateness = max([0.0, *(-offset for offset in offsets if abs(offset) < 10)])
        self.history = round((settings.history + lateness) * SECOND)
        self.longest_step_back = max(self.history, SECOND)
        """A clock that goes back by more than this has jumped."""
        self.on_settled: Callable[[Settled], None] | None = None
        """Called with each reading, once no rewind can change what came of it."""
        self.batch_listeners: list[Callable[[Batch], None]] = []
        """The same, for many at once, as rows and records."""
        self.clock_steps = 0
        """By how much the clock has been set ahead, in all."""
        self._step = self._stepped_at = 0
        self._own_clocks = {n: OwnClock() for n, each in settings.sensors.items() if each.own_clock}
        self._timeline = Timeline(self.system)

    def _build(self, settings: Settings) -> System:
        if self.model is None:
            return RobotSystem(settings, self._surroundings)
        return CustomSystem(settings, self._surroundings, self.model)

    @property
    def frames(self) -> FrameTree:
        """The transforms that mounts and poses are looked up in; `add` to it."""
        return self._surroundings.frames

    @property
    def datum(self) -> Datum | None:
        """Where the origin is on Earth; None until the first fix, unless it was given."""
        return self._surroundings.datum

    @datum.setter
    def datum(self, datum: Datum) -> None:
        if not is_on_earth(*datum) or math.isnan(datum.altitude):
            raise ConfigError("datum", f"{list(datum)} is not a latitude, longitude and altitude")
        self._surroundings.datum = datum

    def add(self, sensor: str, reading: Reading, now: int | None = None) -> None:
        """Take a reading. Given its time of arrival, stamps from the future are caught too."""
        source = self.system.sensors.get(sensor)
        if source is None:
            raise KeyError(f"there is no sensor {sensor!r}; {suggest(sensor, self.system.sensors)}")
        if not isinstance(reading, source.readings):
            raise TypeError(f"{sensor} takes a {source.readings[0].__name__}, not {reading!r}")
        self.add_decoded(sensor, with_tuples(reading), now)

    def add_decoded(self, sensor: str, reading: Reading, now: int | None) -> None:
        """As `add`, for a reading that is known to be of the right type, and made of tuples."""
        source = self.system.sensors[sensor]
        if now is not None and now != self._now:
            self._set_clock(now)
        if self._own_clocks or self._step:
            reading = self._on_our_clock(sensor, reading)
        stamp = reading.stamp + source.offset
        age = 0 if self._now is None else self._now - stamp
        if not source.settings.enabled:
            self.drop(sensor, Problem.DISABLED)
        elif reading.stamp == 0:
            self.drop(sensor, Problem.ZERO_STAMP)
        elif age > self.history or (now is not None and age < -_MOST_AHEAD):
            problem = Problem.TOO_LATE if age > 0 else Problem.FUTURE_STAMP
            detail = f"stamp {stamp / SECOND:.3f}, clock {(stamp + age) / SECOND:.3f}"
            self.drop(sensor, Problem.WRONG_CLOCK if abs(age) > _ANOTHER_CLOCK else problem, detail)
        elif stamp < self._reset_at:
            self.drop(sensor, Problem.BEFORE_RESET)
        elif len(keys := self._timeline.keys) >= MAX_EVENTS:
            self.drop(sensor, Problem.OVERLOAD, f"{MAX_EVENTS} readings are waiting or kept")
        elif (key := (stamp, self.system.ranks[sensor], getattr(reading, "landmark", ""))) in keys:
            self.drop(sensor, Problem.REPEATED_STAMP, f"{reading.stamp / SECOND:.3f}")
        else:
            keys.add(key)
            self._timeline.waiting.append((key, sensor, reading, now))
            self._ledgers[sensor].received += 1

    def _on_our_clock(self, sensor: str, reading: Reading) -> Reading:
        stamp, now = reading.stamp, self._now
        if not (stamp and now):
            return reading
        if sensor in self._own_clocks:
            steps = self.clock_steps
            return reading._replace(
                stamp=self._own_clocks[sensor].translate(stamp, now - steps) + steps
            )
        if now - self._stepped_at > self.history:
            self._step = 0
        was_on_its_way = abs(stamp + self._step - now) < abs(stamp - now)
        return reading._replace(stamp=stamp + self._step) if was_on_its_way else reading

    def drop(self, sensor: str, problem: Problem, detail: str = "", count: int = 1) -> None:
        """Count messages that were received and cannot be used."""
        ledger = self._ledgers[sensor]
        ledger.received += count
        ledger.dropped[problem] += count
        if problem is not Problem.BEFORE_RESET:  # which is no fault
            ledger.note(problem, detail, self._now or 0)

    def note(self, problem: Problem, detail: str = "", sensor: str = "") -> None:
        """Record a finding of the surrounding program, for `health` to report."""
        self._ledgers[sensor].note(problem, detail, self._now or 0)

    def retract(self, sensor: str, problem: Problem) -> None:
        """Withdraw a note that no longer holds."""
        self._ledgers[sensor].retract(problem)

    def _set_clock(self, now: int) -> None:
        last = self._now
        if last is not None and now - last < -self.longest_step_back:
            self.reset()
            self._now = self._first_now = now
            self._books.move_notes(now - last)
            self.note(Problem.CLOCK_JUMP, f"by {(now - last) / SECOND:+.1f} s")
        elif last is not None and now - last > _LONGEST_GAP:
            # Whether time has passed is not known, so the covariance grows as in a silence.
            self.step_clock(now - last - _AS_GOOD_AS_ANY)
            self._now = now
            self.note(Problem.CLOCK_STEP, f"by {(now - last) / SECOND:+.1f} s, or all was silent")
        elif last is None or now > last:
            self._now, self._first_now = now, self._first_now or now

    def step_clock(self, step: int) -> None:
        """Say that the clock has been set ahead, or back if negative, with no time passing."""
        if self._now is None:
            return
        self._close_timeline()
        self._timeline = self._timeline.continued(step)
        self._now, self._first_now = self._now + step, (self._first_now or self._now) + step
        self._step, self._stepped_at, self._reset_at = step, self._now, 0
        self.clock_steps += step
        self._books.move_notes(step)
        self.note(Problem.CLOCK_STEP, f"by {step / SECOND:+.1f} s")

    def _close_timeline(self) -> None:
        self.finish()
        self._books.enter(*self._timeline.fused()[1:])
        self.frames.forget_moving_frames()

    def estimate_at(self, stamp: int) -> Estimate | None:
        """Return the estimate from all readings up to a stamp, or None before the first.

        A stamp further back than the history and a second means that a simulation has started
        again, and so does the estimator. For a clock that was set, see `step_clock`.
        """
        self._set_clock(stamp)
        assert self._now is not None
        if self.model and (revision := self.model.revision()) != self._revision:
            self.reconfigure(self.settings)
            self._revision = revision
        navigator = self._extrapolated(stamp)
        if self._timeline.lagged is not None:
            try:
                self.smoothed = self._timeline.lagged.smoothed(stamp, self.history)
            except FilterError as error:
                self.note(Problem.MODEL_ERROR, str(error))
        if count := self._timeline.count_settled(self._now - self.history):
            self._announce(batch := self._timeline.fused(count))
            self._books.enter(batch.rows, batch.records)
            self._timeline.forget(count)
        if (failure := navigator.failure()) is not None:
            self.note(*failure)
        return navigator.estimate() if navigator.track.now.is_started else None

    def _extrapolated(self, stamp: int) -> Navigator:
        navigator = self._timeline.extrapolated(stamp)
        self._collect_remarks()
        return navigator

    def _collect_remarks(self) -> None:
        surroundings = self._surroundings
        while surroundings.remarks:
            (sensor, problem), detail = surroundings.remarks.popitem()
            self.note(problem, detail, sensor)
        while surroundings.frames.outdated:
            self.note(Problem.OLD_TRANSFORM, surroundings.frames.outdated.popitem()[1])

    def _announce(self, batch: Batch) -> None:
        for listener in self.batch_listeners:
            listener(batch)
        if self.on_settled is not None:
            for settled in each_reading(self.system, batch):
                self.on_settled(settled)

    def stop_reviews(self) -> None:
        """Judge sensors against each other no more, for a run that does not need that."""
        self._surroundings.is_reviewed = False

    def finish(self) -> None:
        """Settle the readings that are still within the history; for the end of a recording."""
        if self._now is not None:
            self._timeline.fuse_until(self._now + _MOST_AHEAD)
            self._collect_remarks()
            self._announce(self._timeline.fused())

    def set_pose(self, reading: PoseReading, now: int | None = None) -> None:
        """Put the robot at a pose now. Calibration is kept.

        The reading's stamp counts only if it is just before `now`, the time of its arrival.
        """
        if not isinstance(self.system, RobotSystem):
            raise ValueError("only a robot model has a pose to set")
        if now is not None:
            self._set_clock(now)
        reading, world, stamp = with_tuples(reading), self.settings.world, self._now or 1
        if (
            now is not None
            and max(stamp - min(_IN_TRANSIT, self.history), self._reset_at) < reading.stamp < stamp
        ):
            stamp = reading.stamp
        found = self.frames.lookup(world, reading.frame or world, stamp)
        if found is None:
            raise ValueError(
                f"there is no transform {world} -> {reading.frame}; {self.frames.describe()}"
            )
        try:
            pose = found.then(Transform(reading.position, unit(reading.orientation)))
        except Unusable as unusable:
            raise ValueError(f"the pose has a bad quaternion: {unusable.detail}") from None
        if not math.hypot(*pose.translation) < 1e8:
            raise ValueError(f"the position {reading.position} is impossible")
        if reading.covariance is not None and len(reading.covariance) != len(POSE) ** 2:
            raise TypeError(f"a pose's covariance is {len(POSE) ** 2} numbers in a row")
        rule = noise_rule(SensorSettings(), POSE, range(len(POSE)), PoseSensor.usual_sigma)
        covariance = covariance_under(
            rule, found.rotation, reading.covariance or [0.0] * len(POSE) ** 2
        )
        values = *pose.translation, *pose.rotation, *covariance.flat
        row = self.system.given.row(stamp, (values, None, AT_BASE, ()))
        self._poses_given += 1
        key = stamp, len(self.system.ranks) + self._poses_given, ""
        self._timeline.waiting.append((key, "", row, now))

    def reset(self, now: int | None = None) -> None:
        """Start again from the configured state. The datum, static frames and counts stay.

        Given the time, readings from before it that are still on their way are not fused.
        """
        if now is not None:
            self._set_clock(now)
        self._reset_at = now or 0
        self._close_timeline()
        self._books.keep_findings(self._extrapolated(self._now or 0))
        self._timeline = Timeline(self.system)

    def reconfigure(self, settings: Settings) -> None:
        """Change what may change while running: `enabled`, noise and gates. Else ConfigError."""
        _require_live(self.settings, settings, "")
        system = self._build(settings)
        if getattr(system, "held", None) != getattr(self.system, "held", None):
            raise ConfigError("process_noise", "a state that is held at zero is freed by a restart")
        self._timeline.adopt_system(system)
        self.settings, self.system = settings, system

    def health(self, *, overall: bool = False) -> Health:
        """Return each sensor's account, with the findings of the last seconds or `overall`."""
        now = self._now or 0
        waited = overall or now - (self._first_now or now) >= 2 * SECOND
        navigator = self._extrapolated(now)
        _, rows, records = self._timeline.fused()
        return self._books.assess(navigator, (rows, records), now, overall, waited)

    def prepare(self) -> None:
        """Compile or load all that running can need, and try a user's functions."""
        try:
            warm_up(self.system)
        except ModelError as error:
            raise ConfigError("model", str(error)) from None


def _in_space(x: float, y: float, z: float = 0.0) -> Triple:
    return x, y, z


def _load(settings: Settings) -> Model | None:
    if settings.model in ROBOT_MODELS:
        return None
    if ":" not in settings.model:
        hint = suggest(settings.model, ROBOT_MODELS)
        raise ConfigError("model", f"{settings.model} is neither built in nor module:Class; {hint}")
    try:
        return load_model(settings.model, settings.model_parameters)
    except ValueError as error:
        raise ConfigError("model", str(error)) from None


def _require_live(
    old: Settings | SensorSettings, new: Settings | SensorSettings, prefix: str
) -> None:
    for field in dataclasses.fields(old):
        before, after = getattr(old, field.name), getattr(new, field.name)
        if field.name == "sensors" and before.keys() == after.keys():
            for name in before:
                _require_live(before[name], after[name], f"sensors.{name}.")
        elif before != after and not field.metadata.get("live"):
            raise ConfigError(
                prefix + field.name, "it cannot change while running; restart the node"
            )
