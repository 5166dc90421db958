"""The twist of a Twist or an Odometry message: at an instant, or averaged since the last."""

from __future__ import annotations

from collections.abc import Callable

from kf_estimator.core import Augmentation
from kf_estimator.core.models.augmentation import Link
from kf_estimator.core.native import Vector, routine
from kf_estimator.fusion.readings import TwistReading
from kf_estimator.fusion.rows import SHAPED, Memory, Row
from kf_estimator.fusion.sensors.mounted import RobotSensor, turned
from kf_estimator.fusion.sensors.parts import Channel, Content
from kf_estimator.fusion.settings import SECOND
from kf_estimator.models import fields, sensing

_STILL_BELOW = 1e-4
_STEPS_AVERAGED = 500
_INSTANT = (0.0,)


class _Steps(Memory):
    count: int
    usual: float
    """Seconds."""


def add_travel(system: Augmentation, sensor: RobotSensor, part: str) -> list[str]:
    """Add states that integrate the twist from one reading of a sensor to its next.

    Measuring them takes a reading as the exact average over that time, so a slow sensor's steps
    add up as they should, however briskly the process lets the velocity change.
    """
    names = {
        axis: f"{sensor.name}.{part}_travel_{axis}"
        for axis in filter(sensor.robot.has, fields.TWIST)
    }
    for axis, name in names.items():
        system.add_state(name)
        system.link(Link(name, axis, power=1))
        if axis in fields.VELOCITY:
            system.link(Link(name, f"a{axis[1]}", gain=0.5, power=2))
    return list(names.values())


def add_twist(system: Augmentation, sensor: RobotSensor, read: Callable[..., Content]) -> Channel:
    settings = sensor.settings
    if settings.averaged and sensor.robot.is_inertial:
        raise sensor.error("averaged", "the inertial model cannot average; use a time_offset")
    travel = add_travel(system, sensor, "twist") if settings.averaged else []
    channel = sensor.add_channel(system, "twist", read, sensing.TWIST, fields.TWIST, travel=travel)
    if travel:
        channel.shape, channel.memory = _averaged, _Steps
    default = _STILL_BELOW if "vx" in sensor.chosen else 0.0
    channel.still_below = default if settings.still_below is None else settings.still_below
    channel.still_values = len(fields.TWIST)
    return channel


def twist_content(
    sensor: RobotSensor, reading: TwistReading, stamp: int, own_pose: tuple[float, ...] = ()
) -> Content:
    place, turn = sensor.mount(reading.frame, stamp)
    values = turned(turn, reading.linear) + turned(turn, reading.angular)
    return values, reading.covariance, place + turn + turn, _INSTANT + own_pose


@routine
def _averaged(
    head: Vector, stated: Vector, values: Vector, arguments: Vector, memory: Vector, period: float
) -> int:
    row, steps = Row(head), _Steps(memory)
    duration = (row.stamp - steps.travel_start) / SECOND if steps.is_travelling else 0.0
    if 0.0 < duration < 1.9 * period:  # after a lost message, it covers only the end of that time
        steps.count = min(steps.count + 1, _STEPS_AVERAGED)
        steps.usual += (duration - steps.usual) / steps.count
        arguments[0] = duration
        # Weigh an average by the time that it covers; else uneven steps would not add up.
        if not abs(steps.usual - duration) < 0.01 * steps.usual:
            row.noise_factor = steps.usual / duration
    return SHAPED
