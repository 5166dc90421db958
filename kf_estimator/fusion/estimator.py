"""The estimator that the node, replay and tuning all run."""

from __future__ import annotations

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from kf_estimator.core import ModelError
from kf_estimator.core.arrays import Array
from kf_estimator.fusion.assessment import assess
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.frames import FrameTree, Transform
from kf_estimator.fusion.geodesy import Datum, is_on_earth
from kf_estimator.fusion.health import Health, Ledger
from kf_estimator.fusion.locating import set_pose
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import PoseReading, Reading, with_tuples
from kf_estimator.fusion.robot_system import RobotSystem
from kf_estimator.fusion.robot_track import RobotTrack
from kf_estimator.fusion.sensors.base import Surroundings, unit
from kf_estimator.fusion.sensors.noise import NoiseRule
from kf_estimator.fusion.settings import SECOND, ConfigError, SensorSettings, Settings, suggest
from kf_estimator.fusion.system import CustomSystem, System
from kf_estimator.fusion.timeline import MAX_EVENTS, Event, Timeline
from kf_estimator.fusion.track import Track
from kf_estimator.fusion.warm_up import warm_up
from kf_estimator.models.custom import Model, load_model
from kf_estimator.models.fields import POSE
from kf_estimator.models.robot import ROBOT_MODELS

_MOST_AHEAD = SECOND
_ANOTHER_CLOCK = 86_400 * SECOND
_LONGEST_GAP = 3600 * SECOND
_IN_TRANSIT = SECOND // 5  # a given pose that is no older has only been on its way


class _GivenPose(NamedTuple):
    pose: Transform
    covariance: Array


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
        landmarks = {name: (*place, 0.0)[:3] for name, place in settings.landmarks.items()}
        self._surroundings = Surroundings(frames or FrameTree(), landmarks=landmarks)  # type: ignore[arg-type]
        if settings.datum:
            self.datum = Datum(*settings.datum)
        self.system = self._build(settings)
        self._ledgers = {name: Ledger() for name in settings.sensors}
        self._own_ledger = Ledger()
        # The inertial model's IMU goes first among equal stamps, since it covers the time before.
        first = getattr(self.system, "input_sensor", "")
        ranked = sorted(settings.sensors, key=lambda name: (name != first, name))
        self._ranks = {name: rank for rank, name in enumerate(ranked)}
        self._now: int | None = None
        self._first_now: int | None = None
        self._poses_given = self._reset_at = 0
        # A negative time offset makes a reading late by that much.
        offsets = [sensor.time_offset for sensor in settings.sensors.values()]
        lateness = max([0.0, *(-offset for offset in offsets if abs(offset) < 10)])
        self.history = round((settings.history + lateness) * SECOND)
        self.longest_step_back = max(self.history, SECOND)
        """A clock that goes back by more than this has jumped."""
        self.on_settled: Callable[[Event], None] | None = None
        """Called with each reading's event, once no rewind can change what came of it."""
        self._timeline = Timeline(self.new_track(), self._apply)

    def _build(self, settings: Settings) -> System:
        if self.model is None:
            return RobotSystem(settings, self._surroundings)
        return CustomSystem(settings, self._surroundings, self.model)

    def new_track(self) -> Track:
        system = self.system
        return RobotTrack(system) if isinstance(system, RobotSystem) else Track(system)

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
            raise KeyError(f"there is no sensor {sensor!r}; {suggest(sensor, self._ledgers)}")
        if not isinstance(reading, source.readings):
            raise TypeError(f"{sensor} takes a {source.readings[0].__name__}, not {reading!r}")
        self.add_decoded(sensor, with_tuples(reading), now)

    def add_decoded(self, sensor: str, reading: Reading, now: int | None) -> None:
        """As `add`, for a reading that is known to be of the right type, and made of tuples."""
        source = self.system.sensors[sensor]
        if now is not None and now != self._now:
            self._set_clock(now)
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
        elif len(self._timeline) >= MAX_EVENTS:
            self.drop(sensor, Problem.OVERLOAD, f"{MAX_EVENTS} readings are waiting or kept")
        else:
            event = Event(
                stamp, self._ranks[sensor], getattr(reading, "landmark", ""), sensor, reading
            )
            event.arrival = now
            if self._timeline.insert(event):
                self._ledgers[sensor].received += 1
            else:
                self.drop(sensor, Problem.REPEATED_STAMP, f"{reading.stamp / SECOND:.3f}")

    def drop(self, sensor: str, problem: Problem, detail: str = "", count: int = 1) -> None:
        """Count messages that were received and cannot be used."""
        ledger = self._ledgers[sensor]
        ledger.received += count
        ledger.dropped[problem] += count
        if problem is not Problem.BEFORE_RESET:  # which is no fault
            ledger.note(problem, detail, self._now or 0)

    def note(self, problem: Problem, detail: str = "", sensor: str = "") -> None:
        """Record a finding of the surrounding program, for `health` to report."""
        (self._ledgers[sensor] if sensor else self._own_ledger).note(
            problem, detail, self._now or 0
        )

    def retract(self, sensor: str, problem: Problem) -> None:
        """Withdraw a note that no longer holds."""
        self._ledgers[sensor].retract(problem)

    def _set_clock(self, now: int) -> None:
        last = self._now
        if last is not None and not -self.longest_step_back <= now - last <= _LONGEST_GAP:
            self.reset()
            self._now = self._first_now = now
            for ledger in (*self._ledgers.values(), self._own_ledger):
                ledger.move_notes(now)
            self.note(Problem.CLOCK_JUMP, f"by {(now - last) / SECOND:+.1f} s")
        elif last is None or now > last:
            self._now, self._first_now = now, self._first_now or now

    def estimate_at(self, stamp: int) -> Estimate | None:
        """Return the estimate from all readings up to a stamp, or None before the first.

        A stamp further back than the history and a second, or an hour ahead, means that the clock
        has jumped, and the estimator starts again.
        """
        self._set_clock(stamp)
        track = self._timeline.extrapolated(stamp)
        assert self._now is not None
        self._settle(self._timeline.forget_before(self._now - self.history))
        while self.frames.outdated:
            self.note(Problem.OLD_TRANSFORM, self.frames.outdated.popitem()[1])
        if track.failure is not None:
            self.note(*track.failure)
        return track.estimate() if track.is_started else None

    def _settle(self, events: list[Event]) -> None:
        if self.on_settled is not None:
            for event in events:
                if event.outcome is not None:
                    self.on_settled(event)

    def finish(self) -> None:
        """Settle the readings that are still within the history; for the end of a recording."""
        if self._now is not None:
            self._timeline.fused_until(self._now + _MOST_AHEAD)
            self._settle(self._timeline.applied_events())

    def _apply(self, track: Track, event: Event) -> None:
        if not event.sensor:
            assert isinstance(track, RobotTrack)
            if track.is_started:
                track.advance(event.stamp)
            set_pose(track, *event.reading)
            return
        if track.is_started and event.stamp - track.stamp > _LONGEST_GAP:
            track.advance(track.stamp + 60 * SECOND)  # by now all is stale, and at rest
            track.stamp = event.stamp
        previous, ledger = event.outcome, self._ledgers[event.sensor]
        outcome = event.outcome = track.apply(event.sensor, event.reading, event.stamp)
        ledger.count(outcome, previous, self._now or event.stamp)

    def in_order(self, readings: Iterable[tuple[str, Reading]]) -> list[Event]:
        """Sort a whole recording as fusion would, for a `new_track` to take without rewinding."""
        sensors, ranks = self.system.sensors, self._ranks
        events = [
            Event(
                each.stamp + sensors[name].offset,
                ranks[name],
                getattr(each, "landmark", ""),
                name,
                each,
            )
            for name, each in readings
        ]
        events.sort(key=operator.attrgetter("key"))
        return events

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
        rule = NoiseRule(SensorSettings(type="pose"), POSE, range(6))
        rule.turn(np.kron(np.eye(2), found.matrix()).astype(float))
        covariance, _ = rule.covariance(reading.covariance)
        self._poses_given += 1
        given = _GivenPose(pose, covariance)
        self._timeline.insert(Event(stamp, len(self._ranks) + self._poses_given, "", "", given))

    def reset(self, now: int | None = None) -> None:
        """Start again from the configured state. The datum, static frames and counts stay.

        Given the time, readings from before it that are still on their way are not fused.
        """
        if now is not None:
            self._set_clock(now)
        self._reset_at = now or 0
        self.finish()
        self._timeline = Timeline(self.new_track(), self._apply)
        self.frames.forget_moving_frames()

    def reconfigure(self, settings: Settings) -> None:
        """Change what may change while running: `enabled`, noise and gates. Else ConfigError."""
        _require_live(self.settings, settings, "")
        system = self._build(settings)
        if getattr(system, "held", None) != getattr(self.system, "held", None):
            raise ConfigError("process_noise", "a state that is held at zero is freed by a restart")
        for track in self._timeline.tracks():
            track.adopt_system(system)
        self.settings, self.system = settings, system

    def health(self, *, overall: bool = False) -> Health:
        """Return each sensor's account, with the findings of the last seconds or `overall`."""
        now = self._now or 0
        waited = overall or now - (self._first_now or now) >= 2 * SECOND
        track = self._timeline.extrapolated(now)
        return assess(track, self._ledgers, self._own_ledger, overall, waited, now)

    def prepare(self) -> None:
        """Compile or load all that running can need, and try a user's functions."""
        try:
            warm_up(self.new_track())
        except ModelError as error:
            raise ConfigError("model", str(error)) from None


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
