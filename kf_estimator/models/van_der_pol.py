"""The Van der Pol oscillator with an unknown mass: a model as a user would write one."""

from __future__ import annotations

import numpy as np

from kf_estimator.core import Augmentation, MeasurementModel, ProcessModel
from kf_estimator.core.arrays import Array
from kf_estimator.models.custom import Model


def derivative(x: Array, p: Array) -> Array:
    """m ẍ + 2c (x² − 1) ẋ + k x = 0."""
    position, velocity = x
    mass, damping, stiffness = p
    force = -2 * damping * (position**2 - 1) * velocity - stiffness * position
    # A sigma point or a particle may stray to a mass that cannot be.
    return np.array([velocity, force / max(mass, 0.2)])


def position(x: Array) -> Array:
    return x[:1]


class VanDerPol(Model):
    """States: position, velocity and mass, which starts at the given guess."""

    def __init__(self, mass: float = 1.0, damping: float = 1.0, stiffness: float = 1.0) -> None:
        process = ProcessModel(
            derivative,
            noise=[1e-4, 1e-3],
            states=["position", "velocity"],
            parameters={"mass": mass, "damping": damping, "stiffness": stiffness},
            continuous=True,
        )
        system = Augmentation(process, mean=[0.0, 0.0], covariance=2.0)
        system.estimate_parameter("mass", sigma=0.5 * mass, walk=0.01)
        sensor = MeasurementModel(position, noise=0.01, outputs=["position"])
        super().__init__(system.process, system.mean, system.covariance, {"position": sensor})
