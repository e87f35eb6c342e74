"""An import path that programs use. The code is in `ratestudy.report.results`."""

from ratestudy.report.results import Results, load_results

__all__ = ["Results", "load_results"]
