"""What an operator can do to a running estimator: set its pose, reset it, switch it off."""

from __future__ import annotations

import functools
import math
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from rclpy.serialization import serialize_message

from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.geodesy import Datum, is_on_earth
from kf_estimator.fusion.navsat import NotReadyError
from kf_estimator.messages import decoding
from kf_estimator.ros.cycle import Cycle
from kf_estimator.ros.inbox import qos
from kf_estimator.ros.latched import Latch
from kf_estimator.ros.services import Services


class Controls:
    def __init__(self, node: Node, cycle: Cycle, *, takes_initialpose: bool) -> None:
        self._logger, self._cycle, self._pipeline = node.get_logger(), cycle, cycle.pipeline
        self.latches: dict[str, Latch] = {}
        services = Services(node, cycle.lock)
        services.offer("std_srvs/srv/Empty", "reset", lambda *_: cycle.reset())
        services.offer("std_srvs/srv/Empty", "enable", self._enable)
        services.offer("ToggleFilterProcessing", "toggle", self._toggle)
        if cycle.pipeline.is_robot:
            services.offer(
                "SetPose", "set_pose", lambda call, _: self._set_pose(serialize_message(call.pose))
            )
            for topic in ["set_pose", *["initialpose"] * takes_initialpose]:
                take = functools.partial(self._on_pose, topic)
                node.create_subscription(
                    PoseWithCovarianceStamped, topic, take, qos(1, reliable=True), raw=True
                )
                self.latches[topic] = Latch(node, PoseWithCovarianceStamped, topic)
        if any(sensor.type == "gnss" for sensor in cycle.pipeline.settings.sensors.values()):
            services.offer_geodesy(self._to_world, self._to_geodetic, self._set_datum)

    def _enable(self, request: Any, response: Any) -> None:
        if not self._cycle.is_active:
            raise ValueError("the node is managed, and starts when its lifecycle activates it")
        self._cycle.is_enabled = True

    def _toggle(self, request: Any, response: Any) -> None:
        response.status = self._cycle.is_frozen == request.on
        self._cycle.is_frozen = not request.on

    def take_latched(self) -> None:
        for topic, latch in self.latches.items():
            if data := latch.take():
                self._take_pose(topic, data)

    def _on_pose(self, topic: str, data: bytes) -> None:
        with self._cycle.lock:
            self.latches[topic].hear_ordinary()
            self._take_pose(topic, data)

    def _take_pose(self, topic: str, data: bytes) -> None:
        try:
            # RViz sends initialpose in the map's frame, and that must not make odom jump.
            frame, world = decoding.pose_with_covariance(data).frame, self._pipeline.settings.world
            if topic == "initialpose" and frame.lstrip("/") not in ("", world):
                raise ValueError(f"it is in {frame}, and this node estimates {world}")
            self._set_pose(data)
        except ValueError as error:
            self._logger.warning(f"{topic} is ignored: {error}")

    def _set_pose(self, data: bytes) -> None:
        reading = decoding.pose_with_covariance(data)
        self._cycle.set_pose(reading)
        x, y, _ = reading.position
        self._logger.info(f"the pose is set to x {x:.2f}, y {y:.2f}")

    def _datum(self) -> Datum:
        datum = self._pipeline.estimator.datum
        if datum is None:
            raise NotReadyError("there is no datum until the first fix")
        return datum

    def _to_world(self, latitude: float, longitude: float, altitude: float) -> Triple:
        if not is_on_earth(latitude, longitude, altitude) or math.isnan(altitude):
            raise NotReadyError(f"{latitude}, {longitude}, {altitude} is no place on Earth")
        datum, is_planar = self._datum(), self._pipeline.settings.model == "planar"
        # A waypoint's altitude is mostly left at 0, which on high ground would shift it sideways.
        x, y, z = datum.to_local(latitude, longitude, datum.altitude if is_planar else altitude)
        return x, y, 0.0 if is_planar else z

    def _to_geodetic(self, position: Triple) -> Triple:
        if not math.hypot(*position) < 1e7:
            raise NotReadyError(f"{position} is no place on Earth")
        return self._datum().to_geodetic(position)

    def _set_datum(self, datum: Datum, heading: float) -> None:
        if abs(heading) > 1e-9:
            raise ValueError("this node's x axis points east, so the datum cannot have a heading")
        self._pipeline.estimator.datum = datum
        self._pipeline.estimator.reset()
