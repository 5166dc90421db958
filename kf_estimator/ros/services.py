"""Services, among them robot_localization's, whose types exist only if that package does."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from geometry_msgs.msg import Point
from rclpy.node import Node

from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.navsat import NotReadyError
from kf_estimator.ros.inbox import message_class

_NOWHERE = (math.nan,) * 3  # these replies have no status, and zeros would be a place to drive to


class Services:
    """Offers each service as ~/name, and under the plain name that robot_localization has."""

    def __init__(self, node: Node, lock: AbstractContextManager[Any]) -> None:
        self._node, self._lock = node, lock

    def offer(self, type_name: str, name: str, handle: Callable[[Any, Any], object]) -> None:
        """`handle` takes the request and fills the response."""
        full_name = type_name if "/" in type_name else f"robot_localization/srv/{type_name}"
        kind = message_class(full_name)

        def serve(request: Any, response: Any) -> Any:
            try:
                with self._lock:
                    handle(request, response)
            except ValueError as error:
                self._node.get_logger().error(f"{name}: {error}")
            return response

        for alias in (f"~/{name}", name) if kind else ():
            self._node.create_service(kind, alias, serve)

    def offer_geodesy(
        self,
        to_world: Callable[[float, float, float], Triple],
        to_geodetic: Callable[[Triple], Triple],
        set_datum: Callable[[Datum, float], None],
    ) -> None:
        def converted(name: str, convert: Callable[..., Triple], *arguments: Any) -> Triple:
            try:
                return convert(*arguments)
            except NotReadyError as error:
                self._node.get_logger().error(f"{name} answers NaN: {error}")
                return _NOWHERE

        def map_point(place: Any) -> Point:
            x, y, z = converted("fromLL", to_world, place.latitude, place.longitude, place.altitude)
            return Point(x=x, y=y, z=z)

        def from_ll(request: Any, response: Any) -> None:
            response.map_point = map_point(request.ll_point)

        def from_ll_array(request: Any, response: Any) -> None:
            response.map_points = [map_point(place) for place in request.ll_points]

        def to_ll(request: Any, response: Any) -> None:
            point, place = request.map_point, response.ll_point
            geodetic = converted("toLL", to_geodetic, (point.x, point.y, point.z))
            place.latitude, place.longitude, place.altitude = geodetic

        def datum(request: Any, response: Any) -> None:
            place, q = request.geo_pose.position, request.geo_pose.orientation
            heading = rot.heading((q.x, q.y, q.z, q.w))
            set_datum(Datum(place.latitude, place.longitude, place.altitude), heading)

        self.offer("FromLL", "fromLL", from_ll)
        self.offer("FromLLArray", "fromLLArray", from_ll_array)
        self.offer("ToLL", "toLL", to_ll)
        self.offer("SetDatum", "datum", datum)
