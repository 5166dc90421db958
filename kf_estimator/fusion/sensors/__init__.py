"""One small class for each type of sensor."""

from kf_estimator.fusion.sensors.base import RobotSensor
from kf_estimator.fusion.sensors.imu import ImuSensor
from kf_estimator.fusion.sensors.places import (
    BarometerSensor,
    DepthSensor,
    GnssSensor,
    LandmarkSensor,
    PositionSensor,
    RangeSensor,
)
from kf_estimator.fusion.sensors.poses import HeadingSensor, OdometrySensor, PoseSensor
from kf_estimator.fusion.sensors.twists import CommandSensor, GnssVelocitySensor, TwistSensor

ROBOT_SENSORS: dict[str, type[RobotSensor]] = {
    "odometry": OdometrySensor,
    "imu": ImuSensor,
    "pose": PoseSensor,
    "twist": TwistSensor,
    "position": PositionSensor,
    "gnss": GnssSensor,
    "gnss_velocity": GnssVelocitySensor,
    "heading": HeadingSensor,
    "range": RangeSensor,
    "landmark": LandmarkSensor,
    "barometer": BarometerSensor,
    "depth": DepthSensor,
    "command": CommandSensor,
}
