"""Subscriptions that are read as bytes, when the node asks.

rclpy's executor costs several times as much as the filter for each message that it delivers. So
these subscriptions are kept from it and drained once a cycle. That needs `handle.take_message`,
which is barely public; where it is missing, the executor fills a queue instead.
"""

from __future__ import annotations

import importlib
import importlib.util
import os
from collections import deque
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

_CAN_TAKE = hasattr(rclpy_implementation.Subscription, "take_message")


class _Unserved(ReentrantCallbackGroup):
    """An executor does not wait on what cannot execute."""

    def can_execute(self, entity: Any) -> bool:
        return False


def message_class(name: str) -> Any:
    """Return the class of a type such as sensor_msgs/msg/Imu, or None if it is not installed."""
    package, kind, base = [*name.split("/"), "", ""][:3]
    if kind not in ("msg", "srv") or not (package.isidentifier() and base.isidentifier()):
        return None
    # A name from the network must not import just any module: only one that has interfaces.
    spec = importlib.util.find_spec(package)
    folders = spec.submodule_search_locations if spec else None
    if not any(os.path.isdir(os.path.join(folder, kind)) for folder in folders or ()):
        return None
    try:
        return getattr(importlib.import_module(f"{package}.{kind}"), base, None)
    except ImportError:
        return None


def qos(depth: int, *, reliable: bool = False, latched: bool = False) -> QoSProfile:
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE
        if reliable or latched
        else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


def lost_before(count: int, previous: int | None, last: int | None) -> int | None:
    """Count what a full queue has dropped, from the last sequence numbers of two drains."""
    if last and last < 2**64 - 1:  # which is rmw's word for none
        return max(0, last - previous - count) if previous else 0
    return None if count > 1 else 0  # a queue of one is always full


class Inbox:
    """One subscription. With `on_message`, the executor serves it and calls that after each."""

    def __init__(
        self, node: Node, kind: Any, topic: str, profile: QoSProfile, on_message: Any = None
    ) -> None:
        self._node, self._kind, self._depth = node, kind, profile.depth
        self._queue: deque[bytes] = deque(maxlen=profile.depth)
        self._takes = _CAN_TAKE and on_message is None and "KF_ESTIMATOR_EXECUTOR" not in os.environ
        self._last_number: int | None = None
        self._pushed_out = 0
        self.lost: int | None = 0
        """How many messages the last drain found pushed out of a full queue.

        None if it was full and the middleware gives no sequence numbers, as Humble's and Cyclone.
        """

        def enqueue(data: bytes) -> None:
            self._pushed_out += len(self._queue) == self._depth
            self._queue.append(data)
            if on_message is not None:
                on_message()

        self._group = _Unserved() if self._takes else None
        self._subscription = node.create_subscription(
            kind, topic, enqueue, profile, raw=True, callback_group=self._group
        )

    def drain(self) -> list[bytes]:
        if not self._takes:
            self.lost, self._pushed_out = self._pushed_out, 0
            return [self._queue.popleft() for _ in range(len(self._queue))]
        messages, kind, handle = [], self._kind, self._subscription.handle
        with handle:
            take, info = handle.take_message, None
            for _ in range(self._depth):
                taken = take(kind, True)
                if taken is None:
                    break
                messages.append(taken[0])
                info = taken[1]
        self.lost = 0
        if info is not None:
            previous, number = self._last_number, info.get("publication_sequence_number")
            self._last_number = number
            if len(messages) == self._depth:
                self.lost = lost_before(len(messages), previous, number)
        return messages

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)
