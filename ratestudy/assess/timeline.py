"""The error in the mean over time, at the finest ε and the largest n."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratestudy.assess.accuracy import resolved_cells
from ratestudy.assess.outputs import outputs_of
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import Flag, Flags, roots_of
from ratestudy.measures.trace import MEAN
from ratestudy.model.randomness import generator
from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.typical import log_size, typical_error


class TimelineRow(NamedTuple):
    epsilon: float
    particles: int
    time: float
    rms: float
    low: float
    high: float
    effective_size: float
    flag: Flags
    typical: float
    typical_low: float
    typical_high: float


def timeline_rows(sample: Sample) -> Iterator[TimelineRow]:
    """Yield the rows of timeline.csv. There are none if some run could not be followed, since the
    others are then no fair sample."""
    cell = sample.study.sweep.last_cell
    coordinates = sample.study.model.d1
    if sample.note:
        return
    if sample.gives(MEAN):
        mean = outputs_of(sample, [cell.epsilon])[MEAN]
        assert mean.signed is not None
        times = sample.times(sample.rung(cell.epsilon))
        squares = np.nan_to_num(mean.signed.mean_squares[:, -1])
        sizes = np.full(len(times), math.nan)
        if not sample.facts.is_function:
            sizes = sample.effective_sizes[sample.study.sweep.cells.index(cell)]
    elif rows := sample.timelines:
        times = rows[0]["times"]
        squares = np.array([row["error"] for row in rows]) / coordinates
        sizes = np.mean([row["effective_size"] for row in rows], axis=0)
    else:
        return
    bootstrap = Bootstrap(len(squares), generator(sample.study.seed, "bootstrap"))
    # The RMS error is a length over all coordinates, as that of the metric `mean` is.
    is_resolved = resolved_cells(sample, MEAN)[sample.study.sweep.cells.index(cell)]
    known = {Flag.PARTIAL: not sample.complete, Flag.REFERENCE: not is_resolved}
    roots = roots_of(coordinates * squares, bootstrap, known)
    for k, (time, root) in enumerate(zip(times, roots, strict=True)):
        typical = typical_error(log_size(squares[:, k]) if root.value else np.array([math.nan]))
        yield TimelineRow(*cell, time, *root[:3], sizes[k], root.flags, *typical)
