"""Estimation mathematics, with nothing of robots, time stamps, files or ROS.

A model is written once and runs under every filter that can serve it. Covariances are over a
space's coordinates, quaternions are x, y, z, w, and NaN marks a missing measurement.
"""

from kf_estimator.core.consistency import chi_square_bounds, nees
from kf_estimator.core.errors import (
    FilterError,
    LostTrackWarning,
    ModelError,
    PrecisionError,
    SlowModelWarning,
)
from kf_estimator.core.filters.base import Filter
from kf_estimator.core.filters.extended import (
    ExtendedKalmanFilter,
    KalmanFilter,
    LinearizedKalmanFilter,
)
from kf_estimator.core.filters.fixed_lag import FixedLagSmoother
from kf_estimator.core.filters.grid import GridFilter
from kf_estimator.core.filters.mixture import MarginalizedParticleFilter
from kf_estimator.core.filters.multiple_model import InteractingMultipleModel
from kf_estimator.core.filters.particle import ParticleFilter
from kf_estimator.core.filters.sigma_points import (
    CubaturePoints,
    JulierPoints,
    ScaledPoints,
    SimplexPoints,
)
from kf_estimator.core.filters.square_root import SquareRootUnscentedKalmanFilter
from kf_estimator.core.filters.unscented import UnscentedKalmanFilter, unscented_transform
from kf_estimator.core.learning import expectation_maximization, maximize_likelihood
from kf_estimator.core.models.augmentation import Augmentation
from kf_estimator.core.models.checking import check_jacobians
from kf_estimator.core.models.kinematics import (
    constant_acceleration,
    constant_velocity,
    coordinated_turn,
)
from kf_estimator.core.models.linear import LinearMeasurement, LinearProcess
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.results import Trajectory, Update
from kf_estimator.core.simulation import Simulation, simulate
from kf_estimator.core.spaces import Angle, Product, Rotation, Space, Vector

__all__ = [
    "Angle",
    "Augmentation",
    "CubaturePoints",
    "ExtendedKalmanFilter",
    "Filter",
    "FilterError",
    "FixedLagSmoother",
    "GridFilter",
    "InteractingMultipleModel",
    "JulierPoints",
    "KalmanFilter",
    "LinearMeasurement",
    "LinearProcess",
    "LinearizedKalmanFilter",
    "LostTrackWarning",
    "MarginalizedParticleFilter",
    "MeasurementModel",
    "ModelError",
    "ParticleFilter",
    "PrecisionError",
    "ProcessModel",
    "Product",
    "Rotation",
    "ScaledPoints",
    "SimplexPoints",
    "Simulation",
    "SlowModelWarning",
    "Space",
    "SquareRootUnscentedKalmanFilter",
    "Trajectory",
    "UnscentedKalmanFilter",
    "Update",
    "Vector",
    "check_jacobians",
    "chi_square_bounds",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "expectation_maximization",
    "maximize_likelihood",
    "nees",
    "simulate",
    "unscented_transform",
]
