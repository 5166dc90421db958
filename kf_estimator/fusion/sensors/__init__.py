"""The kinds of sensor. Each is one file, and one line here; none knows of a track."""

from __future__ import annotations

from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.fusion.sensors.command import CommandSensor
from kf_estimator.fusion.sensors.generic import GenericSensor
from kf_estimator.fusion.sensors.gnss import GnssSensor, GnssVelocitySensor
from kf_estimator.fusion.sensors.imu import HeadingSensor, ImuSensor
from kf_estimator.fusion.sensors.landmarks import LandmarkSensor, RangeSensor
from kf_estimator.fusion.sensors.magnetometer import MagnetometerSensor
from kf_estimator.fusion.sensors.odometry import OdometrySensor, PoseSensor, TwistSensor
from kf_estimator.fusion.sensors.own import load_kind
from kf_estimator.fusion.sensors.position import PositionSensor
from kf_estimator.fusion.sensors.pressure import BarometerSensor, DepthSensor
from kf_estimator.fusion.settings import ConfigError, Settings, suggest

KINDS: dict[str, type[Sensor]] = {
    "odometry": OdometrySensor,
    "imu": ImuSensor,
    "pose": PoseSensor,
    "twist": TwistSensor,
    "position": PositionSensor,
    "gnss": GnssSensor,
    "gnss_velocity": GnssVelocitySensor,
    "heading": HeadingSensor,
    "magnetometer": MagnetometerSensor,
    "range": RangeSensor,
    "landmark": LandmarkSensor,
    "barometer": BarometerSensor,
    "depth": DepthSensor,
    "command": CommandSensor,
    "generic": GenericSensor,
}


def kind_of(config: Settings, sensor: str) -> type[Sensor]:
    """Return the class for a sensor's `type`. One given as `module:Class` runs the user's code."""
    name, key = config.sensors[sensor].type, f"sensors.{sensor}.type"
    if name in KINDS:
        return KINDS[name]
    if ":" not in name:
        raise ConfigError(key, f"it cannot be {name!r}; {suggest(name, KINDS)}")
    try:
        return load_kind(name)
    except ValueError as error:
        raise ConfigError(key, str(error)) from None
