"""Process and measurement models, and how compiled code evaluates them."""

from kf_estimator.core.models.checking import check_jacobians
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel

__all__ = ["MeasurementModel", "ProcessModel", "check_jacobians"]
