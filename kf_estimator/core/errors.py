"""What the core raises and warns of, besides ValueError for a bad argument."""


class FilterError(RuntimeError):
    """A step could not be completed. The filter is as it was before the step."""


class ModelError(FilterError):
    """A model's function raised, or returned NaN or the wrong shape."""


class SlowModelWarning(UserWarning):
    """A model's function could not be compiled, and runs in the interpreter."""


class LostTrackWarning(UserWarning):
    """No particle or grid cell could explain a measurement."""
