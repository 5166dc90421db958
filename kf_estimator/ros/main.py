"""The executables: start, run until Ctrl-C, and leave cleanly."""

from __future__ import annotations

import importlib
import signal
import sys
import threading
import time
from typing import Any

from kf_estimator import dependencies
from kf_estimator.files import InputError
from kf_estimator.startup import prepare_process


def estimator_node() -> int:
    return _run("node", "EstimatorNode", "estimator", None)


def ekf_node() -> int:
    return _run("node", "EstimatorNode", "ekf_filter_node", "ekf")


def ukf_node() -> int:
    return _run("node", "EstimatorNode", "ukf_filter_node", "ukf")


def navsat_transform_node() -> int:
    return _run("navsat_node", "NavsatNode")


def stamp_clock() -> int:
    return _run("stamp_clock", "StampClock")


def van_der_pol_source() -> int:
    return _run("van_der_pol_source", "VanDerPolSource")


def _run(module: str, kind: str, *arguments: str | None) -> int:
    """The node's module is imported only here, where a missing library can be explained."""
    prepare_process()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        dependencies.require(dependencies.TO_ESTIMATE)
        with dependencies.explained():
            _start_ros()
            _spin(getattr(importlib.import_module(f"kf_estimator.ros.{module}"), kind)(*arguments))
    except (InputError, dependencies.MissingDependencyError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        pass  # during start-up, when there is nothing to finish
    return 0


def _start_ros() -> None:
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        hint = "; if the file exists and ROS cannot parse it, pass `-p config_file:=FILE` instead"
        raise InputError(f"{error}{hint if '--params-file' in sys.argv else ''}") from None


def _spin(node: Any) -> None:
    """Serve parameters and services in a thread that otherwise sleeps; cycle in this one."""
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.impl.implementation_singleton import rclpy_implementation

    stopping: list[BaseException | None] = []  # a signal handler may take no lock, so no Event
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.append(None))
    executor = SingleThreadedExecutor()
    executor.add_node(node)

    def serve() -> None:
        try:
            while not stopping:
                try:
                    executor.spin_once()
                except (
                    rclpy_implementation.RCLError
                ) as error:  # as when a client is gone before its answer
                    node.get_logger().warning(str(error), throttle_duration_sec=30)
                    time.sleep(0.01)
        except Exception as error:
            stopping.append(error)

    server = threading.Thread(target=serve, daemon=True)
    server.start()
    try:
        node.run(lambda: not stopping)
    finally:
        stopping.append(None)
        node.create_guard_condition(lambda: None).trigger()  # gives spin_once its one task
        server.join()
        executor.shutdown()
        node.destroy_node()
        rclpy.shutdown()
    if stopping[0] is not None:
        raise stopping[0]


if __name__ == "__main__":  # for a checkout that is not installed: python -m ... EXECUTABLE
    sys.exit(globals()[sys.argv.pop(1)]())
