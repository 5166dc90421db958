"""Drafting a configuration from what a bag shows."""
