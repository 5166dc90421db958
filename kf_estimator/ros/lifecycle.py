"""Being managed: the lifecycle's requests, and the bond that Nav2's manager watches."""

from __future__ import annotations

import time
import uuid
from typing import Any

from rclpy.lifecycle import LifecycleNodeMixin
from rclpy.node import Node

from kf_estimator.fusion.settings import SECOND
from kf_estimator.ros.inbox import message_class

_HEARTBEAT_PERIOD, _HEARTBEAT_TIMEOUT = 0.1, 4.0  # seconds, as Nav2's own nodes have them


def offer_lifecycle(node: Any, *, is_managed: bool) -> None:
    """Start the state machine of a node that has `LifecycleNodeMixin` among its bases."""
    LifecycleNodeMixin.__init__(node, enable_communication_interface=is_managed)
    for service in (each for each in node.services if each.srv_name.endswith("/change_state")):
        service.callback = _refusing_invalid(node, service.callback)


def _refusing_invalid(node: Node, change_state: Any) -> Any:
    """Before Kilted, rclpy raises at a request that does not suit the state. Nav2 sends such."""

    def serve(request: Any, response: Any) -> Any:
        try:
            return change_state(request, response)
        except RuntimeError:
            asked = request.transition.label or request.transition.id
            node.get_logger().warning(f"the lifecycle's present state has no transition {asked}")
            response.success = False
            return response

    return serve


class Bond:
    """Heartbeats while the node is active. They come from its cycle, so they stop if that hangs."""

    def __init__(self, node: Node) -> None:
        self._node, self._kind = node, message_class("bond/msg/Status")
        self._publisher = self._kind and node.create_publisher(self._kind, "bond", 5)
        self._instance, self._sent_at = "", 0.0
        if self._kind is None:
            node.get_logger().info(
                "the bond messages are not installed, so Nav2's manager needs bond_timeout: 0.0"
            )

    def form(self) -> None:
        self._instance = str(uuid.uuid4()) if self._kind else ""
        self._send(is_alive=True)

    def beat(self) -> None:
        if time.monotonic() - self._sent_at >= _HEARTBEAT_PERIOD:
            self._send(is_alive=True)

    def end(self) -> None:
        self._send(is_alive=False)
        self._instance = ""

    def _send(self, *, is_alive: bool) -> None:
        if not self._instance:
            return
        status = self._kind(
            id=self._node.get_name(),
            instance_id=self._instance,
            active=is_alive,
            heartbeat_period=_HEARTBEAT_PERIOD,
            heartbeat_timeout=_HEARTBEAT_TIMEOUT,
        )
        status.header.stamp.sec, status.header.stamp.nanosec = divmod(time.monotonic_ns(), SECOND)
        self._publisher.publish(status)
        self._sent_at = time.monotonic()
