"""The built-in methods by name, and running one to the horizon."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from types import MappingProxyType

import numpy as np

from ratestudy.arrays import with_default_errstate
from ratestudy.errors import InputError
from ratestudy.filters.bases import BASES
from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.filters.branching import Branching
from ratestudy.filters.coarse import Coarse
from ratestudy.filters.driver import SelectionFilter
from ratestudy.filters.lazy import Lazy
from ratestudy.filters.protocol import Filter, check_takes, record_for, snapshots_of
from ratestudy.filters.sqmc import Sqmc
from ratestudy.measures.measure import AtomicMeasure
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import is_ours
from ratestudy.model.observations import Observations
from ratestudy.model.randomness import fresh_globals

METHODS: Mapping[str, SelectionFilter | Lazy | Sqmc | Coarse] = MappingProxyType(
    {**BASES, "coarse": Coarse()}
)


@with_default_errstate
def run_filter(
    model: ModelCore,
    observed: Observations,
    particles: int,
    method: str | Filter = "branching",
    *,
    rng: np.random.Generator,
    engine: str = "auto",
    population_cap: int | None = None,
) -> AtomicMeasure:
    """Run a particle filter to the horizon.

    Parameters
    ----------
    model : Model or StateSpaceModel
    observed : Observations
    particles : int
        n, the number to start with.
    method : str or Filter, default "branching"
        A key of `METHODS`, or a filter object.
    rng : numpy.random.Generator
    engine : {"auto", "plain", "thinned", "compiled"}
        For `branching` (plain or thinned) and for `lazy` and `sqmc` (plain or compiled). The
        engines have the same law.
    population_cap : int, optional
        A population that passes it (20 million by default) raises PopulationError.

    Returns
    -------
    AtomicMeasure
        The estimate of the unnormalised filter. It may be extinct.

    Examples
    --------
    >>> cloud = ratestudy.run_filter(model, observed, 10_000, "adaptive", rng=rng)
    >>> abs(cloud.mass / ratestudy.solve_reference(model, observed).mass - 1) < 0.05
    True
    """
    if isinstance(method, str):
        if method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        method = METHODS[method]
    if engine != "auto":
        if not isinstance(method, Branching | Lazy | Sqmc):
            raise InputError("only the branching filter, lazy and sqmc have a choice of engine")
        method = replace(method, engine=engine)
    if population_cap is not None:
        if not isinstance(method, SelectionFilter | Lazy | Sqmc):
            raise InputError("population_cap applies only to a SelectionFilter")
        method = replace(method, population_cap=population_cap)
    cap = getattr(method, "population_cap", POPULATION_CAP)
    if not (isinstance(particles, Real) and 1 <= particles <= cap and particles == int(particles)):
        raise InputError(
            f"particles must be a whole number from 1 to the population cap, {cap:,}, "
            f"not {particles}"
        )
    readouts = [model.final_readout(observed)]
    check_takes(method, observed)
    record = record_for(method, model.problem, observed)
    with fresh_globals(rng, model.problem.has_users_code or not is_ours(method)):
        (snapshot,) = snapshots_of(method, model, record, int(particles), rng, readouts)
    return snapshot.cloud.scaled(record.log_centring[-1]) if record.centred else snapshot.cloud
