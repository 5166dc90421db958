"""State estimation for robots. The mathematics alone is in `kf_estimator.core`."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING

from kf_estimator.moved import OldNames

__version__ = "0.1.0"

__all__ = [
    "ConfigError",
    "Datum",
    "Estimate",
    "Estimator",
    "GnssReading",
    "Health",
    "ImuReading",
    "MagneticReading",
    "Model",
    "Motion",
    "OdometryReading",
    "PointReading",
    "PoseReading",
    "PressureReading",
    "RangeReading",
    "RobotEstimate",
    "Sample",
    "SensorKind",
    "Settings",
    "Transform",
    "TwistReading",
    "ValuesReading",
    "load_settings",
    "make_settings",
]

sys.meta_path.append(OldNames())

if TYPE_CHECKING:
    from kf_estimator._api import *  # noqa: F403


def __getattr__(name: str) -> object:
    # On first use, so that the executables can limit BLAS's threads before numpy is imported.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("kf_estimator._api"), name)
