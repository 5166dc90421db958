"""The ways in which a sensor lies, as changes to a sound one's readings."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kf_estimator.offline.simulator import DATUM, START

SECOND = 10**9
STOP = 10.0  # seconds for which a robot that `stops` stands, from the onset


class Lie(NamedTuple):
    kind: str
    victims: str
    """The sensors that can tell it."""
    change: Callable
    """Takes a reading and the size, and gives the false reading or None."""
    sizes: tuple = (None,)
    lasts: float = math.inf
    """Seconds; zero is one sample."""
    stops: bool = False


def floats(values):
    return tuple(np.asarray(values, float).tolist())


def in_twist(change):
    """`change` takes the six numbers of a twist, with zeros for a gyro's velocity."""

    def changed(reading, size):
        if hasattr(reading, "twist"):
            return reading._replace(twist=changed(reading.twist, size))
        if hasattr(reading, "angular_velocity"):
            twist = change(np.array([0, 0, 0, *reading.angular_velocity]), size)
            return reading._replace(angular_velocity=floats(twist[3:]))
        twist = change(np.array(reading.linear + reading.angular), size)
        return reading._replace(linear=floats(twist[:3]), angular=floats(twist[3:]))

    return changed


def without_pose(change):
    """A driver's pose shares the fault of its twist, and so cannot bear witness against it."""

    def changed(reading, size):
        false = change(reading, size)
        if hasattr(false, "pose"):
            return false._replace(pose=false.pose._replace(orientation=(0.0,) * 4))
        return false

    return changed


def in_force(change):
    return lambda r, size: r._replace(acceleration=floats(change(np.array(r.acceleration), size)))


def turned(reading, degrees):
    turn = Rotation.from_euler("z", degrees, degrees=True)
    return reading._replace(
        orientation=floats((turn * Rotation.from_quat(reading.orientation)).as_quat())
    )


def relocalised(reading, size):
    shift, degrees = size
    place = Rotation.from_euler("z", degrees, degrees=True).apply(np.array(reading.position))
    return turned(reading, degrees)._replace(position=floats(place + np.array([shift, shift, 0])))


def mirrored(reading, _):
    if hasattr(reading, "point"):
        x, y, z = reading.point
        return reading._replace(point=(x, -y, z))
    if hasattr(reading, "latitude"):
        return reading._replace(latitude=2 * DATUM.latitude - reading.latitude)
    x, y, z, w = reading.orientation
    return reading._replace(orientation=(x, -y, -z, w))


def in_world_axes(reading, _):
    linear = Rotation.from_quat(reading.pose.orientation).apply(np.array(reading.twist.linear))
    return reading._replace(twist=reading.twist._replace(linear=floats(linear)))


def lost(reading, _):
    return reading._replace(
        linear=(0.0,) * 3, angular=(0.0,) * 3, covariance=floats(9999 * np.eye(6).ravel())
    )


def spinning(reading, speed):
    noise = np.random.default_rng(reading.stamp).normal(0, 0.005, 6) * (SPEED + TURN)
    return in_twist(lambda twist, _: twist + speed * SPEED + noise)(reading, None)


def stretched(reading, factor):
    if hasattr(reading, "range"):
        return reading._replace(range=reading.range * factor)
    return reading._replace(point=floats(np.multiply(reading.point, factor)))


SPEED, TURN = np.eye(6)[[0, 5]]
RATES, EVERY = (
    "wheels gyro imu camera",
    "wheels gyro imu camera gps doppler map prism compass ranges sightings",
)
spike = in_twist(lambda twist, size: twist + size * (SPEED + TURN))
LIES = {
    "silent while parked": Lie("silence", RATES, lambda *_: None, lasts=STOP + 2, stops=True),
    "absurd rate": Lie("absurd", RATES, spike, (6.3, -40.0, 126.0, -900.0), lasts=0),
    "absurd force": Lie(
        "absurd", "imu", in_force(lambda f, size: f + size), (160.0, -900.0), lasts=0
    ),
    "frozen": Lie("frozen", f"{EVERY} depth", None, lasts=20.0),
    "turn's scale": Lie(
        "disagree",
        RATES,
        without_pose(in_twist(lambda v, k: v * (1 + (k - 1) * TURN))),
        (57.3, -1.0, 0.5, 1.6, 0.0175),
    ),
    "speed's scale": Lie(
        "disagree",
        "wheels camera",
        without_pose(in_twist(lambda v, k: v * (1 + (k - 1) * SPEED))),
        (3.6, 2.0, 0.5, 100.0),
    ),
    "turn's offset": Lie(
        "disagree", "gyro imu", in_twist(lambda v, size: v + size * TURN), (0.1, -0.5)
    ),
    "gyro's axes": Lie("disagree", "gyro imu", in_twist(lambda v, _: v[[0, 1, 2, 5, 4, 3]])),
    "force's units": Lie("disagree", "imu", in_force(np.multiply), (0.102, 9.81)),
    "compass's offset": Lie("disagree", "compass", turned, (23.0, -90.0, 180.0)),
    "mirrored": Lie("disagree", "compass prism gps sightings", mirrored),
    "range's scale": Lie("disagree", "ranges sightings", stretched, (1.2, 3.28, 0.5)),
    "slip": Lie(
        "slip",
        "wheels",
        without_pose(spinning),
        (0.4, 1.0),
        lasts=STOP,
        stops=True,
    ),
    "relocalised": Lie(
        "relocalised", "map", relocalised, ((0.5, 0), (20.0, 0), (0.0, 15), (3.0, 90), (0.0, 180))
    ),
    "twist in the world's axes": Lie("contradiction", "wheels", in_world_axes),
    "twist left at zero": Lie("contradiction", "wheels", in_twist(lambda v, _: 0 * v)),
    "twist's sign": Lie("contradiction", "wheels", in_twist(lambda v, _: v * (1 - 2 * SPEED))),
    "invalid zeros": Lie("contradiction", "camera", lost, lasts=20.0),
    "identity": Lie(
        "contradiction", "compass", lambda r, _: r._replace(orientation=(0.0, 0.0, 0.0, 1.0))
    ),
}


def told(readings, lie, size, onset):
    """Return a sensor's readings with the lie in them, from so many seconds on."""
    first = next(k for k, each in enumerate(readings) if each.stamp >= START + onset * SECOND)
    end = readings[first].stamp + lie.lasts * SECOND
    if lie.kind == "relocalised":  # it was wrong before, and is right from now on
        return [lie.change(each, size) for each in readings[:first]] + readings[first:]
    names = sorted({getattr(each, "landmark", "") for each in readings[first:]})
    kept = {getattr(each, "landmark", ""): each for each in readings[first : first + len(names)]}
    change = lie.change or (
        lambda each, _: kept[getattr(each, "landmark", "")]._replace(stamp=each.stamp)
    )
    later = (change(each, size) if each.stamp <= end else each for each in readings[first:])
    return readings[:first] + [each for each in later if each is not None]
