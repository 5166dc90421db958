"""From parameter files and parameters to `Settings`."""
