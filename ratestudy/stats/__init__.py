"""Errors → typical errors, exponents, intervals and the rule of convergence, on bare arrays."""
