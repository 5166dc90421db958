"""Fusing stamped readings: time order, start-up, gating and health. Stamps are nanoseconds."""
