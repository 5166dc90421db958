"""Work on recordings: replay, drafting a configuration, tuning, reports and simulation."""
