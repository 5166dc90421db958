"""From settings to all that readings do not change: states, models, sensors and the filter."""
