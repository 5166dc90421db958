"""The estimator's node: a thin shell that moves bytes between topics and the `Pipeline`."""

from __future__ import annotations

import gc
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.lifecycle import LifecycleNodeMixin, TransitionCallbackReturn
from rclpy.node import Node

from kf_estimator.config import state_file
from kf_estimator.files import InputError, check_output
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages.pipeline import Output, Pipeline
from kf_estimator.messages.shedding import Budget
from kf_estimator.ros import parameters
from kf_estimator.ros.clock import Ticker, clock_of
from kf_estimator.ros.controls import Controls
from kf_estimator.ros.diagnostics import Diagnostics
from kf_estimator.ros.live_settings import LiveSettings
from kf_estimator.ros.outlets import Outlets
from kf_estimator.ros.sources import Sources
from kf_estimator.ros.transforms import TF_MESSAGE, TransformListener

# In seconds of the wall's time.
_DISCOVERY_PERIOD, _REPORT_PERIOD, _SAVE_PERIOD, _GRACE = 0.1, 1.0, 30.0, 1.5


class EstimatorNode(LifecycleNodeMixin, Node):
    """`run` cycles in the main thread; callbacks run in the executor's, under `lock`."""

    def __init__(self, name: str, filter_name: str | None) -> None:
        Node.__init__(
            self,
            name,
            allow_undeclared_parameters=True,  # so that a refusal can give our reason
            automatically_declare_parameters_from_overrides=True,
        )
        self.lock = threading.Lock()
        source = parameters.read_source(self)
        self._live = LiveSettings(source, filter_name)
        for remark in self._live.warnings:
            self.get_logger().warning(remark)
        with source.locating_errors():
            self.pipeline = self._make_pipeline()
        settings = self.pipeline.settings
        parameters.declare(self, self._live.parameters(self.pipeline))
        self.add_on_set_parameters_callback(self._on_parameters)
        LifecycleNodeMixin.__init__(self, enable_communication_interface=settings.lifecycle)

        self.is_enabled = not (settings.lifecycle or settings.disabled_at_startup)
        self.is_frozen = False
        self._last: Output | None = None
        self._budget, self._drained_at = Budget(), time.monotonic()
        self._time = clock_of(self)
        self._listener = (
            TransformListener(self, self.pipeline)
            if TF_MESSAGE and self.pipeline.is_robot
            else None
        )
        self._outlets = Outlets(self, self.pipeline, self._listener)
        self._diagnostics = Diagnostics(self)
        Controls(self, takes_initialpose=filter_name is None)
        self._sources = Sources(self, self.pipeline, self._on_trigger)
        if self.pipeline.is_robot and TF_MESSAGE is None:
            self.get_logger().warning(
                "tf2_msgs is not installed, so TF is off: give each sensor a mount"
            )
        sensors = ", ".join(settings.sensors)
        self.get_logger().info(f"ready: {settings.filter} on {settings.model}, fusing {sensors}")

    def _make_pipeline(self) -> Pipeline:
        settings, fault = self._live.settings, ""
        self._state_path = Path(settings.state_file).expanduser() if settings.state_file else None
        if self._state_path is not None:
            check_output(self._state_path)
            settings, fault = state_file.restore(self._state_path, settings)
        pipeline = Pipeline(settings)
        if fault:
            self.get_logger().warning(f"{self._state_path} cannot be used: {fault}")
            pipeline.estimator.note(Problem.STATE_FILE, fault)
        notice = (
            "compiling the filter, for up to half a minute; `kf-estimator compile` does it ahead"
        )
        announcement = threading.Timer(1.5, self.get_logger().info, [notice])
        announcement.start()
        try:
            for estimator in pipeline.estimators:
                estimator.prepare()
        finally:
            announcement.cancel()
        return pipeline

    def run(self, keeps_running: Callable[[], bool]) -> None:
        gc.collect()
        gc.freeze()  # later collections then pass over numba's and rclpy's many objects
        ticker, follows_clock = Ticker(self.pipeline.period), not self.pipeline.settings.publish_on
        started = reported = discovered = saved = time.monotonic()
        while keeps_running():
            self._time.sleep_toward(ticker.next)
            with self.lock:
                now, wall = self._time.now(), time.monotonic()
                is_overdue = wall - self._drained_at > _DISCOVERY_PERIOD / 2
                if now:
                    ticks = ticker.due(now)
                    if (ticks and follows_clock) or is_overdue:
                        self._cycle(now, ticks if follows_clock else range(0))
                elif wall - started > _GRACE and is_overdue:
                    self._drained_at = wall
                    self._sources.discard(self._sources.drain(), Problem.NO_CLOCK)
                    self.pipeline.estimator.note(Problem.NO_CLOCK)
                if wall - discovered > _DISCOVERY_PERIOD:
                    discovered = wall
                    self._sources.discover()
                    self._outlets.find_listeners()
                if wall - reported > _REPORT_PERIOD:
                    self._report(now, wall - reported, has_waited=wall - started > _GRACE)
                    reported = wall
                if wall - saved > _SAVE_PERIOD:
                    saved = wall
                    self._save()
        with self.lock:
            self._save()

    def _on_trigger(self) -> None:
        with self.lock:
            now = self._time.now()
            if now and (self._last is None or now != self._last.estimate.stamp):
                self._cycle(now, range(now, now + 1))

    def _cycle(self, now: int, ticks: range) -> None:
        busy, wall = time.thread_time(), time.monotonic()
        elapsed, self._drained_at = wall - self._drained_at, wall
        if self._listener is not None:
            self._listener.read()
        batches, count = self._sources.drain(), 0
        if self.is_enabled and not self.is_frozen:
            allowance = self._budget.allowance(
                max(elapsed, min(self.pipeline.period / SECOND, 0.05))
            )
            count = self._sources.deliver(batches, now, allowance)
        else:
            self._sources.discard(batches, Problem.DISABLED)
        for tick in ticks if self.is_enabled else ():
            if not self.is_frozen:
                self._last = self.pipeline.step(tick)
            elif self._last is not None:
                self._last = self._last.restamped(tick)
            if self._last is not None:
                self._outlets.publish(self._last)
        self._budget.spend(time.thread_time() - busy, count)

    def _report(self, now: int, elapsed: float, has_waited: bool) -> None:
        if self._listener is not None:
            self._listener.check()
        if has_waited:
            self._sources.explain_silence()
        rate, self._outlets.count = self._outlets.count / elapsed, 0
        self._diagnostics.report(
            self.pipeline.estimator.health(), now, {"output rate": f"{rate:.1f}"}
        )

    def _save(self) -> None:
        if self._state_path is not None and self._last is not None:
            try:
                state_file.save(self._state_path, self.pipeline.estimator, self._last.estimate)
            except OSError as error:
                self.pipeline.estimator.note(Problem.STATE_FILE, str(error))

    def reset(self) -> None:
        self.pipeline.reset()
        self._last = None

    def _on_parameters(self, changed: list[Any]) -> SetParametersResult:
        try:
            with self.lock:
                self._live.change(
                    {each.name: parameters.plain(each.value) for each in changed}, self.pipeline
                )
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        self.is_enabled = True
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        self.is_enabled = False
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        with self.lock:
            self.reset()
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_deactivate
