"""Filtering one record, with a summary at every observation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from ratestudy.arrays import Floats, Integers
from ratestudy.errors import InputError
from ratestudy.filters.protocol import Filter
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.gridded import GriddedMeasure
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.records.marginals import CloudMarginal, GriddedMarginal, marginal
from ratestudy.records.record import numbered
from ratestudy.reference.recursion import recursion_for
from ratestudy.reference.refinement import affordable_grid, finer
from ratestudy.reference.solver import Tracer, probe_frequencies

_PICTURE_TIMES, _PICTURE_BINS = 200, 120

Measures = Iterator[AtomicMeasure | GriddedMeasure]


@dataclass(frozen=True)
class Track:
    """`table` has a row for each observation. The rest is the picture of each marginal density."""

    table: pd.DataFrame
    level: float
    effective: Floats  # how many independent particles each cloud is worth; inf if exact
    pictured: Integers  # rows of the table
    edges: list[Floats]
    densities: list[Floats]  # by time and bin


def _every_observation(model: Model, observed: Observations) -> tuple[Model, list[Readout]]:
    """The record's length takes the place of the model's horizon."""
    readouts = [Readout(observed.time_of(k), k) for k in range(1, observed.steps + 1)]
    return model.model_copy(update={"horizon": readouts[-1].time}), readouts


def reference_measures(model: Model, observed: Observations, tolerance: float) -> Measures:
    """On a grid whose marginal transforms meet `tolerance` at every observation."""
    model, readouts = _every_observation(model, observed)
    grid = affordable_grid(model, tolerance, readouts[0].time, observed=observed)
    probes = [probe_frequencies(axis.band, 32) for axis in finer(grid).axes]
    zero = np.zeros(1)
    axes = range(model.d1)
    marginals = [[theta if k == j else zero for k in axes] for j, theta in enumerate(probes)]
    tracer = Tracer(model, [observed], readouts, marginals, np.abs, grid)
    recursion = recursion_for(model, tracer.trace(0, tolerance).grid)
    for (measure,) in recursion.measures([observed], readouts):
        yield measure


def particle_measures(
    model: Model, observed: Observations, method: Filter, particles: int, rng: np.random.Generator
) -> Measures:
    model, readouts = _every_observation(model, observed)
    return (snapshot.cloud for snapshot in method.run(model, observed, particles, rng, readouts))


def summarise(
    measures: Measures, observed: Observations, d1: int, level: float, moments: bool = False
) -> Track:
    """After extinction the log-likelihood ratio is -inf, and there are no quantiles.
    With `moments` the table ends with means and standard deviations."""
    levels = 0.5, (1 - level) / 2, (1 + level) / 2
    stride = -(-observed.steps // _PICTURE_TIMES)
    words = "median", "low", "high", *(("mean", "std") if moments else ())
    names = {word: numbered(word, d1) for word in words}
    rows = []
    effective = []
    pictured = dict[int, list[tuple[Floats, Floats]]]()
    for k, measure in enumerate(measures, 1):
        row = {"time": observed.time_of(k), "log_likelihood_ratio": measure.log_mass}
        laws = [marginal(measure, j) for j in range(d1)] if measure.shape_mass > 0 else []
        for j, law in enumerate(laws):
            median, low, high = law.quantiles(levels)
            row |= {names["median"][j]: median, names["low"][j]: low, names["high"][j]: high}
            if moments:
                row[names["mean"][j]], row[names["std"][j]] = law.moments()
            if (observed.steps - k) % stride == 0:
                pictured.setdefault(k - 1, []).append(_sketch(law, low, high))
        rows.append(row)
        effective.append(max((law.effective_size for law in laws), default=0.0))
    if len(rows) != observed.steps:
        raise InputError("run() must yield a Snapshot of an AtomicMeasure at each readout")
    table = pd.DataFrame(rows, columns=["time", "log_likelihood_ratio", *chain(*names.values())])
    edges = list[Floats]()
    densities = list[Floats]()
    for j in range(d1 if pictured else 0):
        low, high = table[names["low"][j]].min(), table[names["high"][j]].max()
        margin = 0.25 * (high - low) or 1.0
        edges.append(np.linspace(low - margin, high + margin, _PICTURE_BINS + 1))
        below = np.array([np.interp(edges[j], *sketches[j]) for sketches in pictured.values()])
        densities.append(np.maximum(np.diff(below, axis=1), 0) / np.diff(edges[j]))
    return Track(table, level, np.array(effective), np.array(list(pictured)), edges, densities)


def _sketch(law: CloudMarginal | GriddedMarginal, low: float, high: float) -> tuple[Floats, Floats]:
    """The distribution function round the band: small enough to keep until the axes are known."""
    spread = np.sinh(np.linspace(-2.3, 2.3, _PICTURE_BINS)) * ((high - low) / 3 or 1e-9)
    x = (low + high) / 2 + spread
    return x, law.cdf(x)
