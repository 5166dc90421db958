"""Process and measurement models, and how compiled code evaluates them."""

from kf_estimator.core.models.base import MeasurementModel, ProcessModel, check_jacobians

__all__ = ["MeasurementModel", "ProcessModel", "check_jacobians"]
