"""Where the names of `kf_estimator.__all__` are defined."""

# ruff: noqa: F401

from kf_estimator.config.loading import load_settings, make_settings
from kf_estimator.fusion.estimate import Estimate, RobotEstimate
from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.health import Health
from kf_estimator.fusion.readings import (
    GnssReading,
    ImuReading,
    MagneticReading,
    OdometryReading,
    PointReading,
    PoseReading,
    PressureReading,
    RangeReading,
    Sample,
    TwistReading,
    ValuesReading,
)
from kf_estimator.fusion.sensors.own import SensorKind
from kf_estimator.fusion.settings import ConfigError, Settings
from kf_estimator.models.custom import Model
from kf_estimator.models.sensing.own import Motion
