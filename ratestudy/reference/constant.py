"""An import path that programs use. The code is in `ratestudy.theory.constant`."""

from ratestudy.theory.constant import Constant, exact_constant

__all__ = ["Constant", "exact_constant"]
