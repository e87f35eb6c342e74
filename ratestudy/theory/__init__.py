"""Errors of particle filters, computed without simulation."""
