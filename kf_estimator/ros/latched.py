"""A message that its publisher keeps for those who come later, as a parked localiser's pose."""

from __future__ import annotations

import math
import time
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy

from kf_estimator.ros.inbox import Inbox, qos

_SKEW = 0.25  # seconds by which two subscriptions may differ in getting one message


class Latch:
    """A second subscription, for what the ordinary one was too late for.

    One cannot serve both: asking for kept messages shuts out the publishers that keep none.
    """

    def __init__(self, node: Node, kind: Any, topic: str) -> None:
        self._node, self._kind, self._topic = node, kind, topic
        self._inbox: Inbox | None = None
        self._kept: tuple[bytes, float] | None = None
        self._heard_at = -math.inf

    def discover(self) -> None:
        if self._inbox is None:
            topic = self._node.resolve_topic_name(self._topic)
            offered = (each.qos_profile for each in self._node.get_publishers_info_by_topic(topic))
            if any(each.durability == DurabilityPolicy.TRANSIENT_LOCAL for each in offered):
                self._inbox = Inbox(self._node, self._kind, self._topic, qos(1, latched=True))

    def hear_ordinary(self) -> None:
        self._heard_at = time.monotonic()

    def take(self) -> bytes | None:
        """Return the kept message once, unless the ordinary subscription has brought it too."""
        if self._inbox is None:
            return None
        now = time.monotonic()
        for data in self._inbox.drain():
            self._kept = data, now
        if self._kept is None or now - self._kept[1] < _SKEW:
            return None
        (data, came_at), self._kept = self._kept, None
        return data if self._heard_at < came_at - _SKEW else None
