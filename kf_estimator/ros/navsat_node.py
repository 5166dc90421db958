"""`navsat_transform_node`, for robot_localization's dual-filter GNSS set-up."""

from __future__ import annotations

import dataclasses
import re
import threading
import time
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, NavSatFix

from kf_estimator.config import schema
from kf_estimator.fusion.frames import FrameTree
from kf_estimator.fusion.health import Level
from kf_estimator.fusion.navsat import NavsatTransform
from kf_estimator.fusion.settings import SECOND, ConfigError
from kf_estimator.messages import decoding, encoding
from kf_estimator.messages.navsat import filtered_fix, gps_odometry
from kf_estimator.ros.diagnostics import Diagnostics
from kf_estimator.ros.inbox import Inbox, qos
from kf_estimator.ros.parameters import ConfiguredNode, read_source
from kf_estimator.ros.services import Services
from kf_estimator.ros.transforms import TF_MESSAGE

_DECLINATION = "magnetic_declination_radians"
_UTM_ZONE = re.compile(r"(0?[1-9]|[1-5]\d|60)([C-HJ-NP-X])")


class NavsatNode(ConfiguredNode):
    def __init__(self) -> None:
        super().__init__("navsat_transform_node")
        source = read_source(self, is_navsat=True)
        settings = source.navsat_settings()
        for remark in source.warnings:
            self.get_logger().warning(remark)

        self._lock, self._frames = threading.Lock(), FrameTree()
        self._navsat = navsat = NavsatTransform(settings, self._frames)
        self.offer_parameters(lambda: schema.parameters(navsat.settings), self._change)
        self._zone: tuple[int, bool] | None = None
        self._broadcast: object = None
        self._gps = self.create_publisher(Odometry, "odometry/gps", 10)
        self._filtered = settings.publish_filtered_gps and self.create_publisher(
            NavSatFix, "gps/filtered", 10
        )
        self._diagnostics = Diagnostics(self)
        self._static: Any = None
        if TF_MESSAGE and settings.broadcast_cartesian_transform:
            self._static = self.create_publisher(TF_MESSAGE, "/tf_static", qos(1, latched=True))
        services = Services(self, self._lock)
        services.offer_geodesy(navsat.to_world, navsat.to_geodetic, navsat.set_datum)
        services.offer("SetUTMZone", "setUTMZone", self._set_zone)
        self._inboxes = [
            (Inbox(self, Imu, "imu", qos(1)), lambda data: navsat.add_imu(decoding.imu(data))),
            (Inbox(self, Odometry, "odometry/filtered", qos(1)), self._take_odometry),
            (Inbox(self, NavSatFix, "gps/fix", qos(50)), self._take_fix),
        ]
        if TF_MESSAGE:
            mounts = Inbox(self, TF_MESSAGE, "/tf_static", qos(100, latched=True))
            self._inboxes.insert(0, (mounts, self._take_mounts))
        self.get_logger().info("ready")

    def run(self, keeps_running: Callable[[], bool]) -> None:
        period, cycled, reported = 1 / self._navsat.settings.frequency, 0.0, time.monotonic()
        while keeps_running():
            time.sleep(min(max(cycled + period - time.monotonic(), 0.0), 0.1))
            wall = time.monotonic()
            with self._lock:
                if wall - cycled >= period:
                    cycled = wall
                    self._cycle()
                if wall - reported >= 2.0:
                    reported = wall
                    self._report()

    def _cycle(self) -> None:
        for inbox, take in self._inboxes:
            for data in inbox.drain():
                try:
                    take(data)
                except ValueError as error:
                    self.get_logger().warning(
                        f"a message is unusable: {error}", throttle_duration_sec=30
                    )

    def _take_mounts(self, data: bytes) -> None:
        for parent, child, transform, _ in decoding.transforms(data):
            try:
                self._frames.add(parent, child, transform)
            except ValueError as error:
                self.get_logger().warning(str(error))

    def _take_odometry(self, data: bytes) -> None:
        navsat = self._navsat
        navsat.add_odometry(decoding.odometry(data).pose)
        if self._filtered and (fix := filtered_fix(navsat)):
            self._filtered.publish(fix)
        tie = navsat.datum, navsat.plane(), self._zone
        if self._static and navsat.datum and navsat.odometry and tie != self._broadcast:
            self._broadcast, world = tie, navsat.odometry.frame
            frame, pose = navsat.grid(self._zone)
            is_parent = navsat.settings.broadcast_cartesian_transform_as_parent_frame
            edge = (frame, world, pose.inverse()) if is_parent else (world, frame, pose)
            self._static.publish(encoding.transforms([(*edge, navsat.odometry.stamp)]))

    def _take_fix(self, data: bytes) -> None:
        if odometry := gps_odometry(self._navsat, data):
            self._gps.publish(odometry)

    def _report(self) -> None:
        navsat = self._navsat
        remarks = [f"waiting for {name}" for name in navsat.waiting_for()]
        remarks += [
            f"no static transform to {frame}, so it is taken to be at the base"
            for frame in navsat.missing_frames
        ]
        text = "; ".join(remarks)
        if text:
            self.get_logger().warning(f"{text}; check the remappings", throttle_duration_sec=30)
        status = self._diagnostics.status(
            "navsat", Level.WARN if text else Level.OK, text or "ok", {}
        )
        self._diagnostics.publish(
            [status], navsat.odometry.stamp if navsat.odometry else int(time.time() * SECOND)
        )

    def _set_zone(self, request: Any, response: Any) -> None:
        match = _UTM_ZONE.fullmatch(request.utm_zone.upper())
        if match is None:
            raise ValueError(f"{request.utm_zone!r} is not a zone such as 31U")
        self._zone = int(match[1]), match[2] >= "N"

    def _change(self, changes: dict[str, Any]) -> None:
        for key in changes.keys() - {_DECLINATION}:
            raise ConfigError(key, "it cannot change while running; restart the node")
        value = schema.scalar(float, changes[_DECLINATION], _DECLINATION)
        with self._lock:
            self._navsat.settings = dataclasses.replace(
                self._navsat.settings, magnetic_declination_radians=value
            )
