"""An import path that programs use. The code is in `ratestudy.theory.exact`."""

from ratestudy.theory.exact import exact_mse

__all__ = ["exact_mse"]
