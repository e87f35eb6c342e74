"""An import path that programs use. The code is in `ratestudy.assess.external`."""

from ratestudy.assess.external import Fits

__all__ = ["Fits"]
