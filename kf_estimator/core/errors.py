"""What the core raises and warns of, besides ValueError for a bad argument."""


class FilterError(RuntimeError):
    """A step could not be completed. The filter is as it was before the step."""


class ModelError(FilterError):
    """A model's function raised, or returned NaN or the wrong shape."""


class PrecisionError(FilterError):
    """The variances span more digits than a float has, so the result would be rounding."""


class SlowModelWarning(UserWarning):
    """A model's function could not be compiled, and runs in the interpreter."""


class LostTrackWarning(UserWarning):
    """The particles or cells were too few for a measurement; `recoveries` counts how often."""
