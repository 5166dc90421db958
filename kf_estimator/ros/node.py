"""The estimator's node: a thin shell that moves bytes between topics and the `Pipeline`."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rclpy.lifecycle import LifecycleNodeMixin, TransitionCallbackReturn

from kf_estimator.config import state_file
from kf_estimator.core.native import cache
from kf_estimator.files import check_output
from kf_estimator.fusion.problems import Problem
from kf_estimator.messages.pipeline import Pipeline
from kf_estimator.ros.clock import Ticker
from kf_estimator.ros.controls import Controls
from kf_estimator.ros.cycle import Cycle
from kf_estimator.ros.diagnostics import Diagnostics
from kf_estimator.ros.lifecycle import Bond, offer_lifecycle
from kf_estimator.ros.live_settings import LiveSettings
from kf_estimator.ros.parameters import ConfiguredNode, read_source
from kf_estimator.ros.transforms import TF_MESSAGE
from kf_estimator.startup import command_line

# In seconds of the wall's time.
_DISCOVERY_PERIOD, _REPORT_PERIOD, _SAVE_PERIOD, _GRACE = 0.1, 1.0, 30.0, 1.5


class EstimatorNode(LifecycleNodeMixin, ConfiguredNode):
    """`run` cycles in the main thread; callbacks run in the executor's, under the cycle's lock."""

    def __init__(self, name: str, filter_name: str | None) -> None:
        ConfiguredNode.__init__(self, name)
        source = read_source(self)
        self._live = LiveSettings(source, filter_name)
        for remark in source.warnings:
            self.get_logger().warning(remark)
        with source.locating_errors(), cache.on_first_miss(self._announce_compiling):
            self.pipeline = pipeline = self._make_pipeline()
        if cache.write_faults:
            self.get_logger().warning(
                f"the compiled code cannot be kept ({cache.write_faults[0]}), so the next start"
                " compiles too"
            )
        settings = pipeline.settings
        self._cycle = Cycle(self, pipeline)
        self._diagnostics = Diagnostics(self)
        self._controls = Controls(self, self._cycle, takes_initialpose=filter_name is None)
        self._bond = Bond(self) if settings.lifecycle else None
        self.offer_parameters(lambda: self._live.parameters(pipeline), self._change)
        offer_lifecycle(self, is_managed=settings.lifecycle)
        if pipeline.is_robot and TF_MESSAGE is None:
            self.get_logger().warning(
                "tf2_msgs is not installed, so TF is off: give each sensor a mount"
            )
        sensors = ", ".join(settings.sensors)
        self.get_logger().info(f"ready: {settings.filter} on {settings.model}, fusing {sensors}")

    def _announce_compiling(self) -> None:
        self.get_logger().info(
            f"compiling the filter, for up to a minute; `{command_line('compile')}` does it ahead"
        )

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
        for estimator in pipeline.estimators:
            estimator.prepare()
        return pipeline

    def run(self, keeps_running: Callable[[], bool]) -> None:
        gc.collect()
        gc.freeze()  # later collections then pass over numba's and rclpy's many objects
        cycle, follows_clock = self._cycle, not self.pipeline.settings.publish_on
        ticker = Ticker(self.pipeline.period)
        started = reported = discovered = saved = time.monotonic()
        while keeps_running():
            cycle.clock.sleep_toward(ticker.next)
            with cycle.lock:
                now, wall = cycle.clock.now(), time.monotonic()
                is_overdue = wall - cycle.drained_at > _DISCOVERY_PERIOD / 2
                if now:
                    ticks = ticker.due(now)
                    if (ticks and follows_clock) or is_overdue:
                        cycle.run(now, ticks if follows_clock else range(0))
                elif wall - started > _GRACE and is_overdue:
                    cycle.wait_for_clock()
                if self._bond is not None:
                    self._bond.beat()
                if wall - discovered > _DISCOVERY_PERIOD:
                    discovered = wall
                    cycle.sources.discover()
                    cycle.outlets.find_listeners()
                    self._controls.take_latched()
                if wall - reported > _REPORT_PERIOD:
                    self._report(now, wall - reported, has_waited=wall - started > _GRACE)
                    reported = wall
                if wall - saved > _SAVE_PERIOD:
                    saved = wall
                    self._save()
        with cycle.lock:
            self._save()
        self._set_active(False)

    def _report(self, now: int, elapsed: float, has_waited: bool) -> None:
        cycle = self._cycle
        for latch in (*cycle.sources.latches, *self._controls.latches.values()):
            latch.discover()
        if cycle.listener is not None:
            cycle.listener.check()
        if has_waited:
            cycle.sources.explain_silence()
        rate, cycle.outlets.count = cycle.outlets.count / elapsed, 0
        self._diagnostics.report(
            self.pipeline.estimator.health(), now, {"output rate": f"{rate:.1f}"}
        )

    def _save(self) -> None:
        estimator, last = self.pipeline.estimator, self._cycle.last
        if self._state_path is not None and last is not None:
            try:
                state_file.save(self._state_path, estimator, last.estimate)
            except OSError as error:
                estimator.note(Problem.STATE_FILE, str(error))

    def _change(self, changes: dict[str, Any]) -> None:
        with self._cycle.lock:
            self._live.change(changes, self.pipeline)

    def _set_active(self, is_active: bool) -> TransitionCallbackReturn:
        with self._cycle.lock:
            self._cycle.is_active = is_active
            if self._bond is not None:
                self._bond.form() if is_active else self._bond.end()
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        return self._set_active(True)

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        return self._set_active(False)

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        with self._cycle.lock:
            self._cycle.reset()
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_error = on_deactivate
