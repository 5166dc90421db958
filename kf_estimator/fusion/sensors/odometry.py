"""Odometry, and its two halves on their own: a pose and a twist."""

from __future__ import annotations

from kf_estimator.core import Augmentation
from kf_estimator.fusion.readings import OdometryReading, PoseReading, TwistReading
from kf_estimator.fusion.sensors import calibration
from kf_estimator.fusion.sensors.calibration import Prior
from kf_estimator.fusion.sensors.mounted import RobotSensor
from kf_estimator.fusion.sensors.parts import Content
from kf_estimator.fusion.sensors.posed import PosedSensor
from kf_estimator.fusion.sensors.twist_part import add_twist, twist_content
from kf_estimator.models import fields

_POSE_SIZE = 7


def _of_wheels(state: str) -> Prior:
    """Their bias is far less than a gyro's."""
    return Prior(0.0, 0.01, 1e-5) if state.endswith("_bias") else calibration.usual_prior(state)


class TwistSensor(RobotSensor):
    readings = (TwistReading,)
    messages = (
        "geometry_msgs/msg/TwistWithCovarianceStamped",
        "geometry_msgs/msg/TwistStamped",
        "geometry_msgs/msg/Twist",
    )
    offers = fields.TWIST
    usual_prior = staticmethod(_of_wheels)

    def attach(self, system: Augmentation) -> None:
        add_twist(system, self, lambda reading, stamp: twist_content(self, reading, stamp))


class PoseSensor(PosedSensor):
    readings = (PoseReading,)
    messages = ("geometry_msgs/msg/PoseWithCovarianceStamped", "geometry_msgs/msg/PoseStamped")
    offers = fields.POSE

    def attach(self, system: Augmentation) -> None:
        self.is_global = self.settings.mode == "absolute"
        self.add_pose(system, self._pose, fields.POSE)

    def _pose(self, reading: PoseReading, stamp: int) -> Content:
        return self.pose_content(reading, reading.child_frame, stamp)


class OdometrySensor(PosedSensor):
    readings = (OdometryReading,)
    messages = ("nav_msgs/msg/Odometry",)
    offers = fields.POSE + fields.TWIST
    defaults = ("vx", "vy", "vyaw")
    usual_prior = staticmethod(_of_wheels)
    may_restart = True

    def attach(self, system: Augmentation) -> None:
        self.is_global = self.fuses(fields.POSITION) and self.settings.mode == "absolute"
        self.add_pose(system, self._pose, fields.POSE)
        if self.fuses(fields.TWIST):
            channel = add_twist(system, self, self._twist)
            channel.has_own_pose = True
            channel.argument_count += _POSE_SIZE
        self.parts.reverse()  # the twist first, which may say that the robot stands or wakes

    def _twist(self, reading: OdometryReading, stamp: int) -> Content:
        pose = reading.pose
        return twist_content(self, reading.twist, stamp, pose.position + pose.orientation)

    def _pose(self, reading: OdometryReading, stamp: int) -> Content:
        child_frame = "" if self.settings.pose_of_base else reading.pose.child_frame
        return self.pose_content(reading.pose, child_frame, stamp)
