"""A sensor whose message holds a pose or an orientation: absolute, relative or differential."""

from __future__ import annotations

from collections.abc import Sequence

from kf_estimator.core import Augmentation
from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.frames import SAME
from kf_estimator.fusion.problems import Unusable
from kf_estimator.fusion.readings import Covariance, PoseReading
from kf_estimator.fusion.sensors import pose_shapes
from kf_estimator.fusion.sensors.base import require_below
from kf_estimator.fusion.sensors.mounted import RobotSensor, unit
from kf_estimator.fusion.sensors.parts import Content, Reader
from kf_estimator.fusion.sensors.twist_part import add_travel
from kf_estimator.models import fields, sensing

_UNFILLED = (0.0,) * 4
_NO_POSITION = _UNFILLED + rot.ZERO


class PosedSensor(RobotSensor):
    may_restart = False
    """Whether an absolute pose returns to zero when its driver restarts."""

    def takes_modes(self) -> bool:
        return self.fuses(fields.POSE)

    def calibrated_fields(self) -> Sequence[str]:
        if self.settings.mode != "differential":
            return self.fields
        rates = dict(zip(fields.POSE, fields.TWIST, strict=True))
        return list(dict.fromkeys(rates.get(name, name) for name in self.fields))

    def add_pose(self, system: Augmentation, read: Reader, axes: Sequence[str]) -> None:
        """Make the channel, if any of the axes is fused."""
        if not self.takes_modes():
            return
        mode = self.settings.mode
        self.observes = frozenset(self.calibrated_fields())
        if mode == "differential":
            travel = [] if self.robot.is_inertial else add_travel(system, self, "pose")
            rates = fields.TWIST[-len(axes) :]
            channel = self.add_channel(
                system, "motion", read, sensing.TWIST, rates, names=axes, travel=travel
            )
        else:
            channel = self.add_channel(system, "pose", read, sensing.POSE, axes)
        channel.anchors = self._is_absolute = mode == "absolute"
        channel.shape = pose_shapes.as_motion if mode == "differential" else pose_shapes.in_world
        channel.memory, channel.argument_count = pose_shapes.PoseMemory, pose_shapes.Posed.WIDTH
        self._values, self._own_world = (0.0,) * len(axes), self.world("", 0).rotation
        self._uses_position, self._uses_attitude = map(
            self.fuses, (fields.POSITION, fields.ORIENTATION)
        )
        jumps = pose_shapes.JUMPS_ANYWHERE
        if self._is_absolute:
            jumps = pose_shapes.RETURNS_TO_ZERO if self.may_restart else pose_shapes.NEVER_JUMPS
        keeps_their_scale = self.settings.differential_noise == "robot_localization"
        self._manner = jumps, mode == "relative", keeps_their_scale

    def orientation_content(
        self, orientation: Quaternion, covariance: Covariance, frame: str, stamp: int
    ) -> Content:
        place, mount = self.mount(frame, stamp)
        arguments = _NO_POSITION + unit(orientation) + rot.ZERO + self._manner
        return self._values, covariance, place + self._own_world + mount, arguments

    def pose_content(self, reading: PoseReading, child_frame: str, stamp: int) -> Content:
        (place, mount), attitude = self.mount(child_frame, stamp), self._attitude(reading)
        position: Triple = reading.position if self._uses_position else rot.ZERO
        world, manner = SAME, self._manner
        if not self._is_absolute:
            require_below(1e8, position, "the position")
        else:
            world = self.world(reading.frame, stamp)
            if reading.frame == self.config.map_frame:  # where any jump is a correction
                manner = pose_shapes.NEVER_JUMPS, *manner[1:]
        arguments = _UNFILLED + position + attitude + world.translation + manner
        return self._values, reading.covariance, place + world.rotation + mount, arguments

    def _attitude(self, reading: PoseReading) -> Quaternion:
        if not self._uses_attitude and not any(reading.orientation):
            return rot.IDENTITY
        try:
            return unit(reading.orientation)
        except Unusable:
            if self._uses_attitude or not self._is_absolute:
                raise
            return rot.IDENTITY
