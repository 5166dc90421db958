"""One cycle of the node: take what has arrived, fuse it, publish. And what may come between two."""

from __future__ import annotations

import threading
import time

from rclpy.node import Node

from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.readings import PoseReading
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages.pipeline import Output, Pipeline
from kf_estimator.messages.shedding import Budget
from kf_estimator.ros.clock import clock_of
from kf_estimator.ros.outlets import Outlets
from kf_estimator.ros.sources import Sources
from kf_estimator.ros.transforms import TF_MESSAGE, TransformListener


class Cycle:
    """The main thread and the executor's both come here, holding `lock`."""

    def __init__(self, node: Node, pipeline: Pipeline) -> None:
        self.lock, self.pipeline = threading.Lock(), pipeline
        self.clock = clock_of(node, pipeline.step_clock)
        settings = pipeline.settings
        self.is_active = not settings.lifecycle
        self.is_enabled = settings.lifecycle or not settings.disabled_at_startup
        self.is_frozen = False
        self.last: Output | None = None
        self.drained_at = time.monotonic()
        self._budget = Budget()
        has_tf = TF_MESSAGE and pipeline.is_robot
        self.listener = TransformListener(node, pipeline) if has_tf else None
        self.outlets = Outlets(node, pipeline, self.listener)
        self.sources = Sources(node, pipeline, self._on_trigger)

    def run(self, now: int, ticks: range = range(0)) -> None:
        busy, count = time.thread_time(), self._take_readings(now)
        for tick in ticks if self.is_active and self.is_enabled else ():
            if not self.is_frozen:
                self.last = self.pipeline.step(tick)
            elif self.last is not None:
                self.last = self.last.restamped(tick)
            if self.last is not None:
                self.outlets.publish(self.last)
        self._budget.spend(time.thread_time() - busy, count)

    def _take_readings(self, now: int) -> int:
        wall = time.monotonic()
        elapsed, self.drained_at = wall - self.drained_at, wall
        if self.listener is not None:
            self.listener.read()
        if self.is_active and self.is_enabled and not self.is_frozen:
            seconds = max(elapsed, min(self.pipeline.period / SECOND, 0.05))
            return self.sources.deliver(now, self._budget.allowance(seconds))
        awaited = "enable is called" if not self.is_enabled else "toggle turns it on"
        self.sources.discard(Problem.PAUSED, f"until {awaited if self.is_active else 'activated'}")
        return 0

    def wait_for_clock(self) -> None:
        self.drained_at = time.monotonic()
        self.sources.discard(Problem.NO_CLOCK)
        self.pipeline.estimator.note(Problem.NO_CLOCK)

    def _on_trigger(self) -> None:
        with self.lock:
            now = self.clock.now()
            if now and (self.last is None or now != self.last.estimate.stamp):
                self.run(now, range(now, now + 1))

    def _catch_up(self) -> int:
        """Take what waits in the queues, since it came before whatever is asked now."""
        now = self.clock.now()
        if now:
            self._take_readings(now)
        return now

    def reset(self) -> None:
        self.pipeline.reset(self._catch_up())
        self.last = None

    def set_pose(self, reading: PoseReading) -> None:
        self.pipeline.estimator.set_pose(reading, self._catch_up() or None)
