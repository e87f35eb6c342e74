"""A filter at every observation, as a table of summaries and a picture of its densities."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from ratestudy.arrays import Floats, Integers
from ratestudy.measures.marginals import Marginal, marginal
from ratestudy.measures.measure import AtomicMeasure, Measure, weighted_moments
from ratestudy.model.observations import Observations
from ratestudy.records.headings import numbered

_PICTURE_TIMES, _PICTURE_BINS = 200, 120
_PICTURED_COORDINATES = 4


@dataclass(frozen=True)
class Track:
    """`table` has a row for each observation. The rest is the picture of each marginal density."""

    table: pd.DataFrame
    level: float
    pictured: Integers  # rows of the table
    edges: list[Floats]
    densities: list[Floats]  # by time and bin
    dimension: int


def summarise(
    measures: Iterable[Measure],
    observed: Observations,
    d1: int,
    level: float,
    moments: bool = False,
    angles: Sequence[int] = (),
) -> Track:
    """Summarise the filter at each observation. With `moments`, add means and deviations.

    The coordinates `angles` have a circular mean, and their quantiles lie within half a turn of it.
    After extinction the log-likelihood ratio is -inf, and there are no quantiles.
    """
    levels = 0.5, (1 - level) / 2, (1 + level) / 2
    stride = -(-observed.steps // _PICTURE_TIMES)
    words = "median", "low", "high", *(("mean", "std") if moments else ())
    names = {word: numbered(word, d1) for word in words}
    rows = []
    pictured = dict[int, list[tuple[Floats, Floats]]]()
    for k, measure in enumerate(measures, 1):
        row = {"time": observed.time_of(k), "log_likelihood_ratio": measure.log_mass}
        circular = {}
        if angles and isinstance(measure, AtomicMeasure) and not measure.extinct:
            centre, covariance = weighted_moments(measure.positions, measure.weights, angles)
            circular = {j: (centre[j], np.sqrt(covariance[j, j])) for j in angles}
            measure = measure.about(centre, angles)
        laws = [marginal(measure, j) for j in range(d1)] if measure.shape_mass > 0 else []
        for j, law in enumerate(laws):
            median, low, high = law.quantiles(levels)
            row |= {names["median"][j]: median, names["low"][j]: low, names["high"][j]: high}
            if moments:
                row[names["mean"][j]], row[names["std"][j]] = circular.get(j) or law.moments()
            if (observed.steps - k) % stride == 0 and j < _PICTURED_COORDINATES:
                pictured.setdefault(k - 1, []).append(_sketch(law, low, high))
        rows.append(row)
    table = pd.DataFrame(rows, columns=["time", "log_likelihood_ratio", *chain(*names.values())])
    edges = list[Floats]()
    densities = list[Floats]()
    for j in range(min(d1, _PICTURED_COORDINATES) if pictured else 0):
        low, high = table[names["low"][j]].min(), table[names["high"][j]].max()
        margin = 0.25 * (high - low) or 1.0
        edges.append(np.linspace(low - margin, high + margin, _PICTURE_BINS + 1))
        below = np.array([np.interp(edges[j], *sketches[j]) for sketches in pictured.values()])
        densities.append(np.maximum(np.diff(below, axis=1), 0) / np.diff(edges[j]))
    return Track(table, level, np.array(list(pictured)), edges, densities, d1)


def _sketch(law: Marginal, low: float, high: float) -> tuple[Floats, Floats]:
    """The distribution function round the band: small enough to keep until the axes are known."""
    spread = np.sinh(np.linspace(-2.3, 2.3, _PICTURE_BINS)) * ((high - low) / 3 or 1e-9)
    x = (low + high) / 2 + spread
    return x, law.cdf(x)
