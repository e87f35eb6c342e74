"""An import path that programs use. The code is in `ratestudy.report.fits`."""

from ratestudy.report.fits import Fits

__all__ = ["Fits"]
