"""Velocities and rates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kf_estimator.core import Augmentation
from kf_estimator.core.augmentation import Link
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import TwistReading
from kf_estimator.fusion.sensors.base import RobotSensor, turned
from kf_estimator.fusion.sensors.channel import Geometry
from kf_estimator.fusion.settings import SECOND, for_field
from kf_estimator.fusion.standing import observe_stillness
from kf_estimator.models import fields, robot

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

_STILL_BELOW = 1e-4
_STEPS_AVERAGED = 500


class Travel:
    """States that integrate the twist from one reading of a sensor to its next.

    Measuring them takes a reading as the exact average over that time, so a slow sensor's steps
    add up as they should, however briskly the process lets the velocity change.
    """

    def __init__(self, system: Augmentation, sensor: RobotSensor, part: str) -> None:
        axes = [axis for axis in fields.TWIST if sensor.robot.has(axis)]
        self._key = f"{sensor.name}.{part}_travel"
        self.names = [f"{self._key}_{axis}" for axis in axes]
        for name, axis in zip(self.names, axes, strict=True):
            system.add_state(name)
            system.link(Link(name, axis, power=1))
            if axis in fields.VELOCITY:
                system.link(Link(name, f"a{axis[1]}", gain=0.5, power=2))
        space = system.process.space
        self._restart = (
            np.array([space.stored_index(name) for name in self.names]),
            np.zeros(len(axes)),
            np.array([space.index(name) for name in self.names]),
            np.zeros((len(axes), len(axes))),
        )

    def duration(self, track: RobotTrack, stamp: int) -> float:
        """Return the seconds that the states cover, or zero if they are not yet running."""
        return (stamp - track.memory.get(self._key, stamp)) / SECOND

    def noise_factor(self, track: RobotTrack, duration: float) -> float:
        """Weigh an average by the time that it covers; else uneven steps would not add up."""
        key = f"{self._key}.usual"
        count, usual = track.memory.get(key, (0, 0.0))
        count = min(count + 1, _STEPS_AVERAGED)
        usual += (duration - usual) / count
        track.memory[key] = count, usual
        return 1.0 if abs(usual - duration) < 0.01 * usual else usual / duration

    def restart(self, track: RobotTrack, stamp: int) -> None:
        track.restart(*self._restart)
        track.memory[self._key] = stamp


class TwistPart:
    """The twist of a Twist or an Odometry message."""

    def __init__(self, system: Augmentation, sensor: RobotSensor) -> None:
        settings = sensor.settings
        if settings.averaged and sensor.robot.is_inertial:
            raise sensor.error("averaged", "the inertial model cannot average; use a time_offset")
        self._sensor = sensor
        self._travel = Travel(system, sensor, "twist") if settings.averaged else None
        travel = self._travel.names if self._travel else ()
        channel = sensor.add_channel(system, "twist", robot.TWIST, fields.TWIST, travel=travel)
        assert channel is not None
        self._channel = channel
        default = _STILL_BELOW if "vx" in sensor.chosen else 0.0
        self._still_below = default if settings.still_below is None else settings.still_below

    def prepare(self, reading: TwistReading, stamp: int, track: RobotTrack) -> None:
        if self._still_below:
            values = reading.linear + reading.angular
            observe_stillness(track, self._sensor.name, stamp, values, self._still_below)

    def fuse(self, reading: TwistReading, stamp: int, track: RobotTrack) -> None:
        name, travel = self._sensor.name, self._travel
        place, turn = self._sensor.mount(reading.frame, stamp)
        arguments: tuple[float, ...] = ()
        factor = 1.0
        if travel is not None:
            duration = travel.duration(track, stamp)
            # After a lost message, the reading covers only the end of that time.
            if 0 < duration < 1.9 * track.liveness.period(name):
                arguments, factor = (duration,), travel.noise_factor(track, duration)
        try:
            if track.standing_by == name:
                track.accept()  # its zeros say that it stands, and nothing of its bias in motion
                return
            values = turned(turn, reading.linear) + turned(turn, reading.angular)
            geometry = Geometry(place, turn, turn, track.imu_position)
            stated = reading.covariance
            track.update(self._channel.measure(values, stated, geometry, arguments, factor))
        finally:
            if travel is not None:
                travel.restart(track, stamp)


class TwistSensor(RobotSensor):
    readings = (TwistReading,)
    offers = fields.TWIST

    def attach(self, system: Augmentation) -> None:
        self._twist = TwistPart(system, self)

    def prepare(self, reading: TwistReading, stamp: int, track: RobotTrack) -> None:
        self._twist.prepare(reading, stamp, track)

    def fuse(self, reading: TwistReading, stamp: int, track: RobotTrack) -> None:
        self._twist.fuse(reading, stamp, track)


class GnssVelocitySensor(RobotSensor):
    """The antenna's velocity: vx is east, vy north and vz up."""

    readings = (TwistReading,)
    offers = fields.VELOCITY

    def attach(self, system: Augmentation) -> None:
        self.is_global = True
        self.observes = frozenset(f"world_{field}" for field in self.fields)
        self.add_channel(
            system, "velocity", robot.WORLD_VELOCITY, fields.VELOCITY, observes=[*self.observes]
        )

    def fuse(self, reading: TwistReading, stamp: int, track: RobotTrack) -> None:
        # Drivers name the antenna or the world as the frame; only `frame` and `mount` are sure.
        place, turn = self.mount("", stamp).translation, self.world("", stamp).rotation
        stated = reading.covariance and linear_block(reading.covariance)
        geometry = Geometry(place, turn, imu_position=track.imu_position)
        track.update(self.channels[0].measure(turned(turn, reading.linear), stated, geometry))


def linear_block(covariance: Sequence[float]) -> tuple[float, ...]:
    return (*covariance[0:3], *covariance[6:9], *covariance[12:15])


class CommandSensor(RobotSensor):
    """A commanded velocity: the input that the motion follows, not a measurement."""

    readings = (TwistReading,)
    offers = fields.TWIST
    defaults = ("vx", "vyaw")
    starts_estimate = False

    def attach(self, system: Augmentation) -> None:
        if self.robot.is_inertial or self.priors:
            raise self.error(
                "type", "a command serves planar and rigid_body, and has no `estimate`"
            )

    def responses(self) -> dict[str, robot.Response]:
        settings, responses = self.settings, {}
        for axis in self.fields:
            gain, limit = for_field(settings.gain, axis, 2.0), for_field(settings.limit, axis, 1.0)
            brake_gain = for_field(settings.brake_gain, axis, gain)
            brake_limit = for_field(settings.brake_limit, axis, limit)
            responses[axis] = robot.Response(gain, limit, brake_gain, brake_limit)
        return responses

    def fuse(self, reading: TwistReading, stamp: int, track: RobotTrack) -> None:
        command = reading.linear + reading.angular
        if not math.hypot(*command) < 1e3:
            raise Unusable(Problem.BAD_VALUE, f"the command is {command}")
        track.set_input((*command, 1.0))
