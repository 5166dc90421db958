"""True motion for the fleet. It shares no model with the estimator, nor with `simulate`."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

STEP = 0.005  # seconds
GRAVITY = 9.80665


class Course(NamedTuple):
    times: np.ndarray
    position: np.ndarray
    attitude: Rotation
    velocity: np.ndarray
    rates: np.ndarray
    force: np.ndarray
    """The last three are in the base's axes."""

    def at(self, values, times):
        return np.transpose([np.interp(times, self.times, each) for each in values.T])

    def averages(self, values, times):
        """Over the interval that ends at each time."""
        sums = cumulative_trapezoid(values, self.times, axis=0, initial=0)
        edges = np.concatenate([[2 * times[0] - times[1]], times])
        return np.diff(self.at(sums, edges), axis=0) / np.diff(edges)[:, None]

    def turned(self, times):
        return self.attitude[np.round(times / STEP).astype(int)]

    def point(self, lever, times):
        return self.at(self.position, times) + self.turned(times).apply(lever)


def gauss_markov(draw, count, step, sigma, time):
    kept = np.exp(-step / time)
    kicks = draw.normal(0, sigma * np.sqrt(1 - kept**2), count)
    kicks[0] = draw.normal(0, sigma)
    return lfilter([1.0], [1.0, -kept], kicks)


def _waves(draw, times, size, period):
    periods, phases = period * draw.uniform(0.5, 2, (4, 1)), draw.uniform(0, 2 * np.pi, (4, 1))
    return size * np.sin(2 * np.pi * times / periods + phases).sum(axis=0) / np.sqrt(2)


def _course(times, position, angles, velocity=None):
    attitude = Rotation.from_euler("xyz", np.transpose(angles))
    velocity = np.gradient(position, STEP, axis=0) if velocity is None else velocity
    steps = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / STEP
    rates = (np.vstack([steps[:1], steps]) + np.vstack([steps, steps[-1:]])) / 2
    force = np.gradient(velocity, STEP, axis=0) + np.array([0, 0, GRAVITY])
    to_base = attitude.inv()
    return Course(times, position, attitude, to_base.apply(velocity), rates, to_base.apply(force))


def _steered(draw, times, speed, turn, climb, tilt):
    yaw = draw.uniform(-np.pi, np.pi) + cumulative_trapezoid(turn, times, initial=0)
    velocity = np.transpose([speed * np.cos(yaw), speed * np.sin(yaw), climb])
    position = cumulative_trapezoid(velocity, times, axis=0, initial=0)
    return _course(times, position, [*tilt, yaw], velocity)


def jolted(draw, duration, speed, briskness, slip, depth_span=0.0):
    """Speed and turn rate are shaken by white noise of these densities, and the position slips."""
    times = np.arange(0, duration + 1, STEP)
    forward, turn = (
        gauss_markov(draw, len(times), STEP, density * np.sqrt(time / 2), time)
        for density, time in zip(briskness, (8.0, 4.0), strict=True)
    )
    tilt = [_waves(draw, times, 0.03 * bool(depth_span), 15) for _ in range(2)]
    climb = np.gradient(_waves(draw, times, depth_span, 60), STEP)
    course = _steered(draw, times, speed + forward, turn, climb, tilt)
    course.position[:, :2] += draw.normal(0, slip * np.sqrt(STEP), (len(times), 2)).cumsum(axis=0)
    return course


def driven(draw, duration, speed):
    """A car's: smooth, as an accelerometer needs."""
    times = np.arange(0, duration + 1, STEP)
    forward, turn = speed * (1 + _waves(draw, times, 0.25, 15)), _waves(draw, times, 0.15, 15)
    return _steered(draw, times, forward, turn, 0 * times, [0 * times] * 2)


def flown(draw, duration, reach):
    times = np.arange(0, duration + 1, STEP)
    position = np.transpose([_waves(draw, times, size, 18) for size in (reach, reach, reach / 3)])
    angles = [_waves(draw, times, size, period) for size, period in ((0.1, 6), (0.1, 6), (1, 30))]
    angles[2] += draw.uniform(-np.pi, np.pi)
    return _course(times, position, angles)
