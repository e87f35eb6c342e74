"""Measure how fast particle filters converge, against an exact solution."""

from importlib import import_module
from typing import Any

from ratestudy.version import __version__

# Loaded on first use, so that the command answers before NumPy, Numba and Dask are imported.
_EXPORTS = {
    "errors": "AccuracyWarning InputError PopulationError RatestudyError ToleranceError",
    "model.signal": "Atom StableSignal",
    "model.priors": "MixturePrior NormalPrior PointPrior",
    "model.sensors": "BumpSensor CustomSensor WindowedLinearSensor",
    "model.model": "Model",
    "model.observations": "Observations Readout",
    "model.paths": "SamplePath",
    "measures.atomic": "AtomicMeasure",
    "measures.gridded": "GriddedMeasure",
    "measures.norm": "sobolev_distance sobolev_norm",
    "reference.solver": "solve_reference",
    "reference.exact": "exact_mse",
    "filters.protocol": "Filter Snapshot",
    "filters.driver": "Selection SelectionFilter Step",
    "filters.catalogue": "METHODS run_filter",
    "study.schema": "Study",
    "analysis.results": "Results load_results",
    "report.rates": "plot_error_against_epsilon plot_error_against_particles plot_local_slopes",
    "report.comparisons": "plot_disturbed plot_increments plot_lines plot_work_precision",
    "workflow": "load_study report_study run_study",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ratestudy' has no attribute {name!r}")
    return getattr(import_module(f"ratestudy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
