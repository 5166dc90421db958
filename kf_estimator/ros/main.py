"""The executables: start, run until Ctrl-C, and leave cleanly."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from kf_estimator.files import InputError
from kf_estimator.threads import limit_blas_threads


def estimator_node() -> int:
    return _run(lambda: _estimator("estimator", None))


def ekf_node() -> int:
    return _run(lambda: _estimator("ekf_filter_node", "ekf"))


def ukf_node() -> int:
    return _run(lambda: _estimator("ukf_filter_node", "ukf"))


def navsat_transform_node() -> int:
    def make() -> Any:
        from kf_estimator.ros.navsat_node import NavsatNode

        return NavsatNode()

    return _run(make)


def van_der_pol_source() -> int:
    def make() -> Any:
        from kf_estimator.ros.van_der_pol_source import VanDerPolSource

        return VanDerPolSource()

    return _run(make)


def _estimator(name: str, filter_name: str | None) -> Any:
    from kf_estimator.ros.node import EstimatorNode

    return EstimatorNode(name, filter_name)


def _run(make_node: Callable[[], Any]) -> int:
    limit_blas_threads()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        _start_ros()
        _spin(make_node())
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        pass  # during start-up, when there is nothing to finish
    return 0


def _start_ros() -> None:
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise InputError(f"the node needs ROS 2: source its setup file first ({error})") from None
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        hint = "; if the file exists and ROS cannot parse it, pass `-p config_file:=FILE` instead"
        raise InputError(f"{error}{hint if '--params-file' in sys.argv else ''}") from None


def _spin(node: Any) -> None:
    """Serve parameters and services in a thread that otherwise sleeps; cycle in this one."""
    import rclpy
    from rclpy.executors import SingleThreadedExecutor

    stopping: list[BaseException | None] = []  # a signal handler may take no lock, so no Event
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.append(None))
    executor = SingleThreadedExecutor()
    executor.add_node(node)

    def serve() -> None:
        try:
            while not stopping:
                executor.spin_once()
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
