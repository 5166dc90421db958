"""Health on /diagnostics and, throttled, in the log."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from kf_estimator.fusion.health import Finding, Health, Level, SensorHealth
from kf_estimator.fusion.settings import SECOND

_REPEAT_AFTER = 30.0  # seconds


class Diagnostics:
    def __init__(self, node: Node) -> None:
        self._node, self._name = node, node.get_fully_qualified_name()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._logged: dict[tuple[str, str], float] = {}

    def report(self, health: Health, now: int, values: Mapping[str, str]) -> None:
        """`values` are the node's own, such as its output rate."""
        for sensor in health.causes_first():
            if sensor.level:
                self._log(sensor.name, sensor.findings, str(sensor))
        for finding in health.findings:
            self._log("", [finding], str(finding))
        if self._publisher.get_subscription_count():
            unwell = [f"see {name}" for name, sensor in health.sensors.items() if sensor.level]
            state = "running" if health.started else "waiting for the first reading"
            summary = "; ".join([*map(str, health.findings), *unwell]) or state
            own = self.status("estimator", health.level, summary, values)
            self.publish([own, *map(self._sensor_status, health.sensors.values())], now)

    def publish(self, statuses: list[DiagnosticStatus], now: int) -> None:
        message = DiagnosticArray(status=statuses)
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(now, SECOND)
        self._publisher.publish(message)

    def _log(self, subject: str, findings: Iterable[Finding], text: str) -> None:
        now, keys = time.monotonic(), [(subject, each.problem.label) for each in findings]
        if any(now - self._logged.get(key, -_REPEAT_AFTER) >= _REPEAT_AFTER for key in keys):
            self._logged.update(dict.fromkeys(keys, now))
            self._node.get_logger().warning(text)

    def _sensor_status(self, sensor: SensorHealth) -> DiagnosticStatus:
        values = {
            "received": sensor.received,
            "fused": sensor.fused,
            "dropped": sum(sensor.dropped.values()),
        }
        texts = {key: str(count) for key, count in values.items()}
        texts.update({f"dropped: {label}": str(count) for label, count in sensor.dropped.items()})
        if sensor.mean_nis is not None:
            texts["mean NIS"] = f"{sensor.mean_nis:.3g}"
        for state, (value, sigma) in sensor.calibration.items():
            texts.update({state: f"{value:.6g}", f"{state} sigma": f"{sigma:.3g}"})
        return self.status(
            sensor.name, sensor.level, "; ".join(map(str, sensor.findings)) or "ok", texts
        )

    def status(
        self, subject: str, level: Level, text: str, values: Mapping[str, str]
    ) -> DiagnosticStatus:
        return DiagnosticStatus(
            level=bytes([level]),
            name=f"{self._name.lstrip('/')}: {subject}",
            message=text,
            hardware_id=self._name,
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
