"""The built-in methods that take every observation in turn, by name. `coarse` runs any of them."""

from collections.abc import Mapping
from types import MappingProxyType

from ratestudy.filters.branching import (
    Branching,
    ControlledBranching,
    CrisanLyons,
    ThresholdBranching,
    Ticketed,
)
from ratestudy.filters.driver import SelectionFilter
from ratestudy.filters.lazy import Lazy
from ratestudy.filters.resampling import (
    Adaptive,
    Killing,
    Multinomial,
    Residual,
    Ssp,
    Stratified,
    Systematic,
    Weighted,
)
from ratestudy.filters.sqmc import Sqmc

BASES: Mapping[str, SelectionFilter | Lazy | Sqmc] = MappingProxyType(
    {
        "branching": Branching(),
        "branching-controlled": ControlledBranching(),
        "multinomial": Multinomial(),
        "crisan-lyons": CrisanLyons(),
        "systematic": Systematic(),
        "adaptive": Adaptive(),
        "weighted": Weighted(),
        "threshold-branching": ThresholdBranching(),
        "lazy": Lazy(),
        "ticketed": Ticketed(),
        "killing": Killing(),
        "ssp": Ssp(),
        "stratified": Stratified(),
        "residual": Residual(),
        "sqmc": Sqmc(),
    }
)
