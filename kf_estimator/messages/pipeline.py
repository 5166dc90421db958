"""Bytes in, bytes out: all that the node and replay share around the `Estimator`."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from kf_estimator.core import rotations as rot
from kf_estimator.fusion.estimate import Estimate, RobotEstimate
from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import Reading
from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.fusion.sensors.generic import GenericSensor
from kf_estimator.fusion.sensors.landmarks import LandmarkSensor
from kf_estimator.fusion.sensors.own import OwnSensor
from kf_estimator.fusion.settings import SECOND, ConfigError, Settings, suggest
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.messages import decoding, encoding, names
from kf_estimator.messages.decoding import MalformedMessageError, StampedTransform
from kf_estimator.messages.paths import FieldPicker
from kf_estimator.messages.trail import Trail

Receiver = Callable[[bytes, int], None]
"""Takes a message and the time of its arrival."""

_ODOM_LEAD = SECOND // 10  # how far another node's odom->base may be extrapolated


class Input(NamedTuple):
    sensor: str
    topic: str
    types: tuple[str, ...]
    """Empty if any type will do."""
    may_be_latched: bool = False
    """Whether an old message that its publisher has kept still holds, as a localiser's does."""


class Output(NamedTuple):
    estimate: Estimate
    local: RobotEstimate | None
    previous: Estimate | None
    transforms: list[StampedTransform]
    smoothed: Estimate | None = None

    @property
    def robot(self) -> RobotEstimate:
        assert isinstance(self.estimate, RobotEstimate)
        return self.estimate

    def restamped(self, stamp: int) -> Output:
        delay = stamp - self.estimate.stamp
        local = self.local.restamped(stamp) if self.local else None
        transforms = [(*each[:3], each[3] + delay) for each in self.transforms]
        return Output(self.estimate.restamped(stamp), local, self.estimate, transforms)


class Pipeline:
    """An estimator with its topics. With `local_odometry`, a second one runs on what is smooth."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.estimator = Estimator(settings)
        self.period = round(SECOND / settings.frequency)
        self.inputs = list(_inputs(self.estimator.system.sensors.values()))
        self.is_robot = isinstance(self.estimator.system, RobotSystem)
        self._has_pose = self.is_robot and settings.model != "attitude"
        if settings.publish_on not in ("", *settings.sensors):
            hint = suggest(settings.publish_on, settings.sensors)
            raise ConfigError("publish_on", f"there is no sensor {settings.publish_on}; {hint}")
        self._local: Estimator | None = None
        if settings.local_odometry:
            self._local = Estimator(self._local_settings(settings), frames=self.estimator.frames)
        self._previous: Estimate | None = None
        self._smoothed_stamp = 0
        has_path = self._has_pose and settings.path_duration
        self._trail = Trail(settings.path_duration, settings.world) if has_path else None
        self._base = settings.output_base_frame or settings.base_frame

    def _local_settings(self, settings: Settings) -> Settings:
        if not self.is_robot or settings.world == settings.odom_frame:
            raise ConfigError("local_odometry", "it needs a robot model and world_frame: map")
        sensors = self.estimator.system.sensors
        smooth = {name: s for name, s in settings.sensors.items() if not sensors[name].is_global}
        if not smooth:
            raise ConfigError("local_odometry", "it needs a sensor of motion, such as wheels")
        return dataclasses.replace(
            settings,
            sensors=smooth,
            world_frame="",
            filter="ekf",
            smoothing_lag=0.0,
            initial_state={},
            initial_sigma=None,
        )

    @property
    def estimators(self) -> list[Estimator]:
        return [self.estimator, self._local] if self._local else [self.estimator]

    def reconfigure(self, settings: Settings) -> None:
        self.estimator.reconfigure(settings)
        if self._local:
            self._local.reconfigure(self._local_settings(settings))
        self.settings = settings

    def reset(self, now: int) -> None:
        for estimator in self.estimators:
            estimator.reset(now or None)
        if self._trail is not None:
            self._trail.clear()

    def step_clock(self, step: int) -> None:
        for estimator in self.estimators:
            estimator.step_clock(step)
        self._previous = None
        if self._trail is not None:
            self._trail.clear()

    def latched_receiver(self, source: Input, message_type: str) -> Receiver:
        """Return what takes a kept pose. A localiser speaks when the robot moves, so it holds."""
        estimator, name = self.estimator, source.sensor
        ordinary = self.receiver(source, message_type, bytes)

        def receive(data: bytes, now: int) -> None:
            with contextlib.suppress(MalformedMessageError):  # which the ordinary way counts
                due = now - estimator.system.sensors[name].offset
                if (age := due - decoding.time(data)) > estimator.history:
                    reading = decoding.DECODERS[message_type](data)
                    estimator.add_decoded(name, reading._replace(stamp=due), now)
                    estimator.note(Problem.LATCHED, f"{age / SECOND:.0f} s old", name)
                    return
            ordinary(data, now)

        return receive

    def receiver(
        self, source: Input, message_type: str, deserialize: Callable[[bytes], object]
    ) -> Receiver:
        """Return what takes a topic's messages. `deserialize` serves `reads_objects`."""
        name, sensor = source.sensor, self.estimator.system.sensors[source.sensor]
        decode = _decoder(source, sensor, message_type, deserialize)
        may_lack_stamp = message_type == names.UNSTAMPED_TWIST or reads_objects(sensor)
        takers = [each.add_decoded for each in self.estimators if name in each.settings.sensors]
        last_stamp = 0

        def receive(data: bytes, now: int) -> None:
            nonlocal last_stamp
            try:
                reading = decode(data)
            except MalformedMessageError as error:
                self.estimator.drop(name, Problem.MALFORMED, str(error))
                return
            except Unusable as unusable:
                self.estimator.drop(name, unusable.problem, unusable.detail)
                return
            if may_lack_stamp and not reading.stamp:  # then its arrival is, kept in order
                last_stamp = last_stamp + 1 if 0 <= last_stamp - now < 10_000 else now
                reading = reading._replace(stamp=last_stamp)
            for add in takers:
                add(name, reading, now)

        return receive

    def receive_transforms(self, data: bytes, *, is_static: bool) -> list[StampedTransform]:
        """Record a TFMessage, and return those of its transforms that this node broadcasts too."""
        ours, own_children = [], self.broadcast_children()
        try:
            received = decoding.transforms(data)
        except MalformedMessageError as error:
            self.estimator.note(Problem.MALFORMED, f"a transform: {error}")
            return []
        for parent, child, transform, stamp in received:
            if child.lstrip("/") in own_children:
                ours.append((parent, child, transform, stamp))
                continue
            try:
                self.estimator.frames.add(parent, child, transform, None if is_static else stamp)
            except ValueError as error:
                self.estimator.note(Problem.MALFORMED, str(error))
        return ours

    def broadcast_children(self) -> tuple[str, ...]:
        settings = self.settings
        if not (settings.publish_tf and self._has_pose):
            return ()
        if settings.world == settings.odom_frame:
            return (self._base,)
        return (settings.odom_frame, self._base) if self._local else (settings.odom_frame,)

    def step(self, stamp: int) -> Output | None:
        """Return what is to be published at a stamp, or None before the first reading."""
        estimate = self.estimator.estimate_at(stamp)
        local = self._local.estimate_at(stamp) if self._local else None
        previous, self._previous = self._previous, estimate
        if estimate is None:
            return None
        assert local is None or isinstance(local, RobotEstimate)
        wants_transforms = self.settings.publish_tf and self._has_pose
        transforms = self._transforms(estimate, local) if wants_transforms else []  # type: ignore[arg-type]
        smoothed, earlier = self.estimator.smoothed, self._smoothed_stamp
        self._smoothed_stamp = smoothed.stamp if smoothed else 0
        is_repeat = self._smoothed_stamp == earlier
        output = Output(estimate, local, previous, transforms, None if is_repeat else smoothed)
        return self._traced(output)

    def _traced(self, output: Output) -> Output:
        if self._trail is not None and isinstance(output.estimate, RobotEstimate):
            self._trail.add(output.estimate)
        return output

    def output_of(self, estimate: Estimate, previous: Estimate | None) -> Output:
        """Wrap an estimate that did not come from `step`, such as a smoothed one."""
        transforms = []
        if isinstance(estimate, RobotEstimate):
            pose = Transform(estimate.position, estimate.orientation)
            transforms = [(self.settings.world, self._base, pose, estimate.stamp)]
        return self._traced(Output(estimate, None, previous, transforms))

    def _transforms(
        self, estimate: RobotEstimate, local: RobotEstimate | None
    ) -> list[StampedTransform]:
        settings, frames, now = self.settings, self.estimator.frames, estimate.stamp
        odom, pose = settings.odom_frame, Transform(estimate.position, estimate.orientation)
        edges = []
        if settings.world == odom:
            edges = [(odom, self._base, pose)]
        elif self._local:
            if local is not None:
                smooth = Transform(local.position, local.orientation)
                edges = [
                    (settings.world, odom, pose.then(smooth.inverse())),
                    (odom, self._base, smooth),
                ]
        elif found := frames.lookup(odom, settings.base_frame, now, _ODOM_LEAD):
            edges = [(settings.world, odom, pose.then(found.inverse()))]
        else:
            self.estimator.note(Problem.NO_ODOM_TRANSFORM, f"{odom} -> {settings.base_frame}")
        if frames.needs_moving_frames:  # some sensor's frame may hang on ours
            for edge in edges:
                frames.add(*edge, now)
        stamp = now + round(settings.tf_time_offset * SECOND)
        return [(*edge, stamp) for edge in edges]

    def topics(self) -> dict[str, tuple[str, Callable[[Output], bytes | None]]]:
        """Return each output topic's type, and what encodes its message."""
        settings, world = self.settings, self.settings.world
        topics: dict[str, tuple[str, Callable[[Output], bytes | None]]] = {}
        if settings.model == "attitude":
            topics["imu/filtered"] = names.IMU, self._imu
        elif self.is_robot:
            topics["odometry/filtered"] = (
                names.ODOMETRY,
                lambda out: encoding.odometry(out.robot, world, self._base),
            )
            if settings.publish_tf:
                topics["/tf"] = (
                    names.TF,
                    lambda out: encoding.transforms(out.transforms) if out.transforms else None,
                )
            if settings.publish_acceleration:
                topics["accel/filtered"] = names.ACCELERATION, self._acceleration
        if trail := self._trail:
            topics["odometry/path"] = names.PATH, lambda out: trail.encoded(out.estimate.stamp)
        if self._local:
            topics["odometry/local"] = (
                names.ODOMETRY,
                lambda out: (
                    encoding.odometry(out.local, settings.odom_frame, self._base)
                    if out.local
                    else None
                ),
            )
        if any(sensor.type == "gnss" for sensor in settings.sensors.values()):
            topics["gps/filtered"] = names.FIX, self._fix
        frame = world if self.is_robot else ""
        topics["~/state"] = names.JOINT_STATE, lambda out: encoding.state(out.estimate, frame)
        if settings.filter == "imm":
            topics["~/modes"] = names.JOINT_STATE, lambda out: encoding.modes(out.estimate)
        if settings.smoothing_lag:
            topics["~/smoothed_state"] = (
                names.JOINT_STATE,
                lambda out: encoding.state(out.smoothed, frame) if out.smoothed else None,
            )
        if settings.smoothing_lag and self._has_pose:
            topics["odometry/smoothed"] = names.ODOMETRY, self._smoothed
        topics["~/covariance"] = (
            names.JOINT_TRAJECTORY,
            lambda out: encoding.covariance(out.estimate, frame),
        )
        return topics

    def _smoothed(self, output: Output) -> bytes | None:
        estimate = output.smoothed
        if not isinstance(estimate, RobotEstimate):
            return None
        return encoding.odometry(estimate, self.settings.world, self._base)

    def _imu(self, output: Output) -> bytes:
        estimate = output.robot
        up = rot.rotate(rot.inverse(estimate.orientation), (0.0, 0.0, 1.0))
        force = rot.shifted(estimate.acceleration, self.settings.gravity, up)
        frame = self.settings.output_base_frame or self.estimator.system.surroundings.own_frame
        return encoding.imu(estimate, frame or self._base, force)

    def _acceleration(self, output: Output) -> bytes:
        """No model has an angular acceleration, so that is the difference of two estimates."""
        now, before = output.robot, output.previous
        angular, variances = rot.ZERO, (1e6, 1e6, 1e6)
        if isinstance(before, RobotEstimate) and before.stamp < now.stamp:
            rate = SECOND / (now.stamp - before.stamp)
            angular = rot.scaled(
                rate, rot.shifted(now.angular_velocity, -1.0, before.angular_velocity)
            )
            variances = rot.scaled(2 * rate**2, rot.triple_at(now.twist_covariance.diagonal(), 3))
        return encoding.acceleration(now, self._base, angular, variances)

    def _fix(self, output: Output) -> bytes | None:
        estimate, datum = output.robot, self.estimator.datum
        if datum is None or not estimate.is_located:
            return None
        place, covariance = datum.to_geodetic(estimate.position), estimate.pose_covariance[:3, :3]
        return encoding.fix(estimate.stamp, self._base, place, covariance)


def _inputs(sensors: Iterable[Sensor]) -> Iterator[Input]:
    for name, sensor, types in ((each.name, each.settings, each.messages) for each in sensors):
        given = names.full_type(sensor.message)
        if given and types and given not in types:
            raise ConfigError(f"sensors.{name}.message", f"a {sensor.type} sensor takes {types}")
        if not sensor.topic:
            raise ConfigError(f"sensors.{name}.topic", "it is missing; name the sensor's topic")
        try:
            FieldPicker(sensor.fields if sensor.type == "generic" else ())
        except ValueError as error:
            raise ConfigError(f"sensors.{name}.fields", str(error)) from None
        for topic in sensor.topic:
            is_map_pose = sensor.type == "pose" and sensor.mode == "absolute"
            yield Input(name, topic, (given,) if given else types, is_map_pose)


def reads_objects(sensor: Sensor) -> bool:
    """Say whether it takes a message as a library deserializes it, which may have no header."""
    return isinstance(sensor, OwnSensor | GenericSensor)


def _decoder(
    source: Input, sensor: Sensor, message_type: str, deserialize: Callable[[bytes], object]
) -> Callable[[bytes], Reading]:
    if isinstance(
        sensor, LandmarkSensor
    ):  # a PointStamped has no room for a name: its topic's end is
        landmark = source.topic.rpartition("/")[2]
        return lambda data: decoding.point(data)._replace(landmark=landmark)
    if not reads_objects(sensor):
        return decoding.DECODERS[message_type]
    pick = sensor.sample if isinstance(sensor, OwnSensor) else FieldPicker(sensor.settings.fields)

    def decode(data: bytes) -> Reading:
        try:
            message = deserialize(data)
        except Exception as error:  # each library has its own classes for this
            raise MalformedMessageError(f"it is not a {message_type}: {error}") from None
        return pick(message)

    return decode
