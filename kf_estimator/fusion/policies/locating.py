"""Tying a track to the world: its first pose, the search for a heading, and a given pose."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.fusion.frames import Transform, from_euler
from kf_estimator.fusion.policies import anchoring, surveying
from kf_estimator.fusion.policies.policy import Policy
from kf_estimator.fusion.policies.surveying import Sight
from kf_estimator.fusion.rows import GivenPose, Row
from kf_estimator.fusion.sensors.parts import Channel, Part
from kf_estimator.fusion.sensors.pose_shapes import Posed, PoseMemory
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Measurement, Track
from kf_estimator.models import fields, sensing
from kf_estimator.models.layouts import ImuSample, RigidState

LEVELLING_SIGMA = 0.2  # one accelerometer sample also holds vibration and motion
_ONE_HEADING = 0.15  # radians; hypotheses that agree this well, or as well as each knows, merge
_ONE_SPEED = 1.0  # a sigma, in m/s
_LEVELLING_TIME = 2.5  # seconds of known speed, which show the tilt
_TWINS = 0.3**2  # of their variance
_SURVEY_TIME, _SIGHTINGS_TIME = 2.0, 10.0  # seconds for which a range or a sighting is kept
_TILT = ("roll", "pitch")


class Knowledge(NamedTuple):
    known: frozenset[str]
    """The parts of the pose that are tied to the world, or are being sought."""
    assumed: frozenset[str]
    """The states that are as configured, until a sensor first tells of them."""
    heading_is_guessed: bool = False
    cannot_level: frozenset[int] = frozenset()
    """The accelerometers, by part, from whose readings gravity has been taken out."""
    sights: tuple[Sight, ...] = ()
    """The latest of each beacon or landmark, until they are enough to start from."""
    fields_met: frozenset[int] = frozenset()
    """The magnetometers, by part, that have told the strength of the Earth's field."""
    speed_unknown_at: float = 0.0


class Locator(Policy):
    state: Knowledge

    def __init__(self, track: Track, system: RobotSystem) -> None:
        self.track, self.system = track, system
        self.state = Knowledge(system.given_pose, system.assumed)
        self._learn()
        self.await_speed()

    def await_speed(self) -> None:
        """Under the inertial model, the sideways speed is a product of velocity and attitude."""
        system, self.state = self.system, self.state._replace(speed_unknown_at=self.track.now.time)
        is_inferred = system.robot.is_inertial and not system.has_speed
        self.track.now.awaits_speed = bool(is_inferred and system.constraint and not system.unaided)

    def _learn(self, known: Iterable[str] = ()) -> None:
        """Add to what is known, and have the loop stop at the parts that could tell the rest."""
        self.state = self.state._replace(known=self.state.known.union(known))
        for part in self.system.parts:
            self.track.memory(part).is_watched = bool(part.sensor) and self._could_tell(part)

    def forget(self, names: Iterable[str]) -> None:
        self.state = self.state._replace(known=self.state.known.difference(names))
        self._learn()

    def _could_tell(self, part: Part) -> bool:
        if self._levels(part):
            return True
        if not isinstance(part, Channel):
            return False
        if self._to_loosen(part):
            return True
        if part.kind is sensing.FIELD and part.index not in self.state.fields_met:
            return True
        if part.kind is sensing.WORLD_VELOCITY:
            return "yaw" not in self.state.known
        return part.anchors and not self._fixed_by(part, part.observes) <= self._settled()

    def _levels(self, part: Part) -> bool:
        is_tilted = not self.system.robot.is_planar and self.state.known.isdisjoint(_TILT)
        return part.levels and is_tilted and part.index not in self.state.cannot_level

    def _to_loosen(self, channel: Channel) -> frozenset[str]:
        return self.state.assumed & channel.observes | channel.loosens - self.state.known

    def _settled(self) -> frozenset[str]:
        return self.state.known - {"yaw"} if self.state.heading_is_guessed else self.state.known

    def _fixed_by(self, channel: Channel, names: Iterable[str]) -> set[str]:
        return set(names) if channel.sensor in self.system.compasses else set(names) - {"yaw"}

    def present(self, measurement: Measurement) -> set[str]:
        """Name the parts of the pose that this measurement fixes."""
        channel = measurement.channel
        if channel.kind is not sensing.POSE:
            return set(channel.observes)
        values = zip(channel.fields, measurement.value, strict=True)
        return self._fixed_by(channel, (name for name, z in values if not math.isnan(z)))

    def look(self) -> None:
        """Take from the row at hand what nothing has told yet."""
        track, part = self.track, self.track.part
        if self._levels(part):
            self._level(part)
        if not isinstance(part, Channel):
            return
        if names := sorted(self._to_loosen(part)):
            track.restart_named(
                names, track.moments_of(names)[0], self.system.vague_variances(names)
            )
            self.state = self.state._replace(assumed=self.state.assumed - part.observes)
            self._learn(part.loosens)
        measurement = track.measurement()
        if part.kind is sensing.WORLD_VELOCITY:
            self.anchor(measurement, set())
        elif self._awaits_tilt(part):
            track.pass_over()
        elif self.surveys(part) and not {"px", "pz"} <= self.state.known:
            self._survey(measurement)
        elif part.anchors and self._could_tell(part):
            self.anchor(measurement, self.present(measurement) - self._settled())

    def _awaits_tilt(self, channel: Channel) -> bool:
        """A field's heading means nothing until it is known which way is up."""
        can_level = any(map(self._levels, self.system.parts)) or (
            "roll" in self.system.measured - self.state.known and self.track.now.time < _SURVEY_TIME
        )
        return channel.kind is sensing.FIELD and can_level

    def surveys(self, channel: Channel) -> bool:
        """Say whether it takes several of a channel's readings to place the robot."""
        if channel.kind is sensing.SIGHTING:
            return self.system.can_tumble and channel.fields == fields.SIGHTING
        return (
            channel.kind is sensing.DISTANCE and "pz" in self.system.sought - self.system.measured
        )

    def _survey(self, measurement: Measurement) -> None:
        track, system, start = self.track, self.system, self.track.moments()
        if np.isnan(measurement.value).any():
            track.pass_over()
            return
        new = surveying.sight_of(system, start.mean, measurement, track.now.time)
        is_range = measurement.channel.kind is sensing.DISTANCE
        memory = _SURVEY_TIME if is_range else _SIGHTINGS_TIME
        recent = [each for each in self.state.sights if new.time - each.time < memory]
        sights = (*(each for each in recent if each.landmark != new.landmark), new)
        self.state = self.state._replace(sights=sights)
        # A beacon that is heard again shows that all within reach have had their turn.
        if not (surveying.are_enough(sights) and (len(sights) == len(recent) or not is_range)):
            track.pass_over()
            return
        anchoring.release_floating_states(system, start)
        tries = is_range and system.finds_heading and "yaw" not in self._settled()
        if is_range:
            track.replace(surveying.from_ranges(system, start, sights, tries))
        else:
            track.replace([surveying.from_sightings(system, start, sights)])
        self.state = self.state._replace(sights=(), heading_is_guessed=tries)
        has_yaw = tries or not is_range
        self._learn([*fields.POSITION, *["yaw"] * has_yaw, *_TILT * system.can_tumble])
        self._untie_sources()

    def anchor(self, measurement: Measurement, adopted: set[str]) -> None:
        track, system, kind = self.track, self.system, measurement.channel.kind
        is_located = kind is sensing.WORLD_VELOCITY or {"px", "py"} <= adopted
        seeks_heading = is_located and "yaw" in system.sought - self.state.known - adopted
        if kind is sensing.FIELD:
            self.state = self.state._replace(fields_met=self.state.fields_met | {track.part.index})
        elif not adopted and not seeks_heading:
            return
        starts, weights = (
            ([track.moments()], np.ones(1)) if "yaw" in adopted else track.hypotheses()
        )
        starts = starts[:1] if seeks_heading or kind is sensing.DISTANCE else starts
        tries = seeks_heading and system.finds_heading
        found = [
            h for s in starts for h in anchoring.hypotheses(system, s, measurement, adopted, tries)
        ]
        track.replace(found, weights if len(weights) == len(found) else None)
        is_guessed = tries or (self.state.heading_is_guessed and "yaw" not in adopted)
        self.state = self.state._replace(heading_is_guessed=is_guessed)
        self._learn([*adopted, *["yaw"] * tries])
        if tries or not adopted.issubset(_TILT):
            self._untie_sources(kept=track.part.sensor)

    def tie_source(self) -> None:
        """Put a source's frame where its present pose is the estimate's."""
        track, row = self.track, Row(self.track.row)
        pose, memory = Posed(track.part.arguments_of(track.row)), track.memory(track.part)
        assert isinstance(memory, PoseMemory)
        base = Transform(*self.system.robot.pose(track.filter.mean))
        sensor = base.then(Transform(row.position, row.second))
        origin = sensor.then(Transform(pose.position, pose.attitude).inverse())
        memory.origin_position, memory.origin_rotation = origin
        memory.has_origin = memory.is_origin_new = True

    def _untie_sources(self, kept: str = "") -> None:
        """Have sources be tied anew, apart from the one through which the robot was just placed."""
        for part in self.system.parts:
            if isinstance(memory := self.track.memory(part), PoseMemory) and part.sensor != kept:
                memory.has_origin = False

    def review_search(self) -> None:
        now = self.track.now
        if now.awaits_speed:
            if self.track.moments_of(fields.WORLD_VELOCITY[:2])[1].sum() > _ONE_SPEED**2:
                self.state = self.state._replace(speed_unknown_at=now.time)
            now.awaits_speed = now.time - self.state.speed_unknown_at < _LEVELLING_TIME
        if now.is_seeking:
            self._end_search_if_agreed()

    def _end_search_if_agreed(self) -> None:
        whole, within = self.track.moments(), self.track.variances_within_hypotheses()
        across, index = whole.covariance.diagonal(), self.system.space.index
        place, yaw = [index("px"), index("py")], index("yaw")
        is_one_place = bool(self.system.unaided) or across[place].sum() < 2 * within[place].sum()
        if "pz" in self.system.sought:
            is_one_place = is_one_place and across[index("pz")] < 2 * within[index("pz")]
        angles = [yaw, *map(index, _TILT * self.system.can_tumble)]
        if is_one_place and (across < np.maximum(_ONE_HEADING**2, 1.5 * within))[angles].all():
            self.track.replace([whole])
            self.state = self.state._replace(heading_is_guessed=False)
            self._learn()
        elif self.track.now.time % 1.0 < 0.1:
            self._merge_twins([*place, *angles, *map(index, {"pz"} & self.system.sought)])

    def _merge_twins(self, coordinates: list[int]) -> None:
        """Keep one of the hypotheses that have become alike; a mirror image may stay for long."""
        (found, weights), space = self.track.hypotheses(), self.system.space
        means, kept, shares = np.array([each.mean for each in found]), [], []
        is_left = np.ones(len(found), bool)
        for k in (k for k in np.argsort(-weights, kind="stable") if is_left[k]):
            offsets = space.minus(means, np.tile(means[k], (len(means), 1)))[:, coordinates]
            is_twin = (offsets**2 <= _TWINS * found[k].covariance.diagonal()[coordinates]).all(
                axis=1
            )
            kept.append(found[k])
            shares.append(weights[is_twin & is_left].sum())
            is_left &= ~is_twin
        if 1 < len(kept) < len(found):
            self.track.replace(kept, np.array(shares))

    def _level(self, part: Part) -> None:
        """Take roll and pitch from an accelerometer's sample, in the base's axes."""
        track, robot = self.track, self.system.robot
        values, is_channel = part.values_of(track.row), isinstance(part, Channel)
        if is_channel and not part.arguments_of(track.row).any():
            self.state = self.state._replace(cannot_level=self.state.cannot_level | {part.index})
            self._learn()
            return
        x, y, z = force = rot.triple_at(values, 0) if is_channel else ImuSample(values).force
        if not 0.5 < rot.length(force) / robot.gravity < 2:
            return
        tilt = math.atan2(y, z), math.atan2(-x, math.hypot(y, z))
        coordinates, block = list(map(robot.space.index, _TILT)), LEVELLING_SIGMA**2 * np.eye(2)
        if track.now.is_seeking:
            found, weights = track.hypotheses()
            for mean, covariance in found:
                RigidState(mean).attitude = from_euler(*tilt, rot.heading(robot.pose(mean)[1]))
                anchoring.loosen(covariance, coordinates, block)
            track.replace(found, weights)
        else:
            attitude = from_euler(*tilt, rot.heading(robot.pose(track.filter.mean)[1]))
            stored = RigidState.place("attitude") + np.arange(len(attitude))
            track.restart(stored, np.array(attitude), np.array(coordinates), block)
        self._learn(_TILT)

    def take_given_pose(self) -> None:
        """Put the robot where the row at hand says; its calibration stays."""
        track, system, one = self.track, self.system, self.track.moments()
        given = GivenPose(track.part.values_of(track.row))
        anchoring.release_floating_states(system, one)
        system.robot.set_attitude(*one, given.attitude)
        used = [index for index, name in enumerate(fields.POSE) if system.robot.has(name)]
        size = 2 if system.robot.is_planar else 3
        one.mean[:size] = given.position[:size]
        covariance = np.reshape(given.covariance, (6, 6))[np.ix_(used, used)]
        anchoring.loosen(one.covariance, list(range(len(used))), covariance)
        track.replace([one])
        self.state = self.state._replace(heading_is_guessed=False)
        self._learn(fields.POSE)
        self._untie_sources()
