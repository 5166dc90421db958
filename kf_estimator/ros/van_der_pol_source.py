"""A simulated Van der Pol oscillator that publishes its noisy position as a JointState."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from scipy.integrate import solve_ivp
from sensor_msgs.msg import JointState

from kf_estimator.fusion.settings import SECOND
from kf_estimator.models.van_der_pol import derivative

_PERIOD = 0.02
_PARAMETERS = {"mass": (2.0, "The true mass."), "noise": (0.1, "The sigma of the position.")}


class VanDerPolSource(Node):
    def __init__(self) -> None:
        super().__init__("van_der_pol_source")
        for name, (default, about) in _PARAMETERS.items():
            descriptor = ParameterDescriptor(description=about, dynamic_typing=True, read_only=True)
            self.declare_parameter(name, default, descriptor)
        self._publisher = self.create_publisher(JointState, "joint_states", 10)

    def run(self, keeps_running: Callable[[], bool]) -> None:
        mass, noise = (float(self.get_parameter(name).value) for name in _PARAMETERS)
        generator, constants = np.random.default_rng(0), np.array([mass, 1.0, 1.0])
        state, stamp = np.array([1.0, 0.0]), time.time_ns()
        while keeps_running():
            step = solve_ivp(lambda t, x: derivative(x, constants), (0, _PERIOD), state, rtol=1e-8)
            state, stamp = step.y[:, -1], stamp + round(_PERIOD * SECOND)
            time.sleep(max(0.0, (stamp - time.time_ns()) / SECOND))
            message = JointState(name=["oscillator"], position=[generator.normal(state[0], noise)])
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, SECOND)
            self._publisher.publish(message)
