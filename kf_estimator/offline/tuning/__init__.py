"""Learning a configuration from bags, with no ground truth. docs/tuning.md gives the method."""
