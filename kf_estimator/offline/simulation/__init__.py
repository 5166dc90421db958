"""Simulated robots of every kind, with their truth. They share no model with the estimator."""
