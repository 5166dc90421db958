"""The account of each sensor. It reads rows and records, and changes nothing."""

from kf_estimator.fusion.health.account import Health, Level, SensorHealth
from kf_estimator.fusion.problems import Finding

__all__ = ["Finding", "Health", "Level", "SensorHealth"]
