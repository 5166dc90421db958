"""The node's time, and waiting for it: the wall's, or /clock's without the executor's cost."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import decoding
from kf_estimator.ros.inbox import Inbox, qos

_LONGEST_SLEEP = 0.05  # so that queues are drained, and Ctrl-C is seen, at any frequency
_SHORTEST_SLEEP = 0.0005
_MOST_TICKS_BEHIND = 10
_LEAST_STEP = SECOND // 20

_since_boot = functools.partial(
    time.clock_gettime_ns, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
)


class WallClock:
    """Tells `on_step` when it is set, which shows against the time since boot."""

    def __init__(self, on_step: Callable[[int], None]) -> None:
        self._on_step = on_step
        self._boot: int | None = None

    def now(self) -> int:
        while True:
            before, now, after = _since_boot(), time.time_ns(), _since_boot()
            if after - before < _LEAST_STEP // 10:  # else this thread was interrupted
                break
        boot, self._boot = self._boot, now - before
        if boot is not None and abs(self._boot - boot) > _LEAST_STEP:
            self._on_step(self._boot - boot)
        return now

    def sleep_toward(self, stamp: int) -> None:
        time.sleep(min(max(stamp - time.time_ns(), 0) / SECOND, _LONGEST_SLEEP))


class SimulatedClock(WallClock):
    """Reads /clock when asked, and sleeps by how fast it has lately run. It is 0 until heard."""

    def __init__(self, node: Node) -> None:
        for subscription in list(node.subscriptions):  # rclpy's own, which would wake the executor
            if subscription.msg_type is Clock:
                node.destroy_subscription(subscription)
        self._inbox = Inbox(node, Clock, "/clock", qos(1))
        self._now = self._slept_at = 0
        self._speed, self._patience = 1.0, _SHORTEST_SLEEP
        self._mark = time.monotonic(), 0

    def now(self) -> int:
        for data in self._inbox.drain():
            with contextlib.suppress(decoding.MalformedMessageError):
                self._now = decoding.time(data)
        return self._now

    def sleep_toward(self, stamp: int) -> None:
        wall, (marked_wall, marked) = time.monotonic(), self._mark
        if wall - marked_wall > 0.25:
            speed = (self._now - marked) / SECOND / (wall - marked_wall)
            self._speed, self._mark = min(max(speed, 1.0), 100.0), (wall, self._now)
        # A clock that is paused, or ticks coarsely, is polled ever less often.
        is_stuck, self._slept_at = self._now == self._slept_at, self._now
        self._patience = min(2 * self._patience, 0.01) if is_stuck else _SHORTEST_SLEEP
        expected = (stamp - self._now) / SECOND / self._speed + _SHORTEST_SLEEP
        time.sleep(
            self._patience if is_stuck else min(max(expected, _SHORTEST_SLEEP), _LONGEST_SLEEP)
        )


def clock_of(node: Node, on_step: Callable[[int], None] = lambda step: None) -> WallClock:
    return SimulatedClock(node) if node.get_parameter("use_sim_time").value else WallClock(on_step)


class Ticker:
    """Hands out the multiples of a period as they come due, so that stamps are even."""

    def __init__(self, period: int) -> None:
        self._period = period
        self.next = 0

    def due(self, now: int) -> range:
        period = self._period
        if not -period <= now - self.next < _MOST_TICKS_BEHIND * period:
            self.next = now // period * period
        while now - self.next >= SECOND:  # to the estimator, an older stamp is a clock that jumped
            self.next += period
        due = range(self.next, now + 1, period)
        self.next += len(due) * period
        return due
