"""Signals, priors, sensors and observation paths."""
