"""An import path that programs use. The code is in `ratestudy.verdicts.results`."""

from ratestudy.verdicts.results import Results, load_results

__all__ = ["Results", "load_results"]
