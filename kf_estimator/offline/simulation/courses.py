"""How a simulated body moves: its true pose, finely sampled, and what follows from that."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.fusion.settings import SECOND
from kf_estimator.offline.simulator import START

RATE = 400  # samples of the truth per second


class Course:
    def __init__(self, positions: Array, attitudes: Rotation) -> None:
        self.positions, self.attitudes = positions, attitudes
        self.times = np.arange(len(positions)) / RATE
        self.velocities = np.gradient(positions, 1 / RATE, axis=0)
        """In the world's axes."""
        steps = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() * RATE
        padded = np.vstack([steps[:1], steps, steps[-1:]])
        self.rates = (padded[1:] + padded[:-1]) / 2

    def samples(self, rate: float) -> tuple[Indices, list[int]]:
        """Return the places and the stamps of a sensor's readings."""
        places = np.arange(0, len(self.times), round(RATE / rate))[1:]
        return places, (START + places * (SECOND // RATE)).tolist()

    def index(self, stamp: int) -> int:
        return min(max(round((stamp - START) * RATE / SECOND), 0), len(self.times) - 1)


def seconds(duration: float) -> Array:
    return np.arange(round(duration * RATE) + 1) / RATE


def waves(generator: np.random.Generator, times: Array, size: float, period: float) -> Array:
    """Return a smooth random signal of about this amplitude and period."""
    periods = period * generator.uniform([0.4, 0.8, 1.5], [0.6, 1.2, 2.5])
    phases = generator.uniform(0, 2 * np.pi, 3)
    return np.asarray(size / 2 * np.sin(2 * np.pi * times[:, None] / periods + phases).sum(axis=1))


def under_way(times: Array, *stops: tuple[float, float], easing: float = 2.0) -> Array:
    """Return a factor that eases to zero for each stop, from its start to its end."""
    factor = np.ones(len(times))
    for start, end in stops:
        ramp = np.clip(np.maximum(start - times, times - end) / easing, 0, 1)
        factor *= ramp * ramp * (3 - 2 * ramp)
    return factor


def driven(velocities: Sequence[Array], turn: Array, heading: float) -> Course:
    """A level body, from its turn rate and its velocity forward, to the left and up."""
    yaw = heading + cumulative_trapezoid(turn, dx=1 / RATE, initial=0)
    attitudes = Rotation.from_rotvec(np.outer(yaw, [0, 0, 1]))
    in_world = attitudes.apply(np.column_stack(velocities))
    return Course(cumulative_trapezoid(in_world, dx=1 / RATE, axis=0, initial=0), attitudes)


def flown(positions: Sequence[Array], angles: Sequence[Array]) -> Course:
    """A free body, from its position and its roll, pitch and yaw."""
    return Course(np.column_stack(positions), Rotation.from_euler("xyz", np.column_stack(angles)))
