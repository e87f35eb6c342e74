"""The frequencies at which a study reads its filters."""

import math
from contextlib import suppress

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import ToleranceError
from ratestudy.measures.frequencies import NormRule
from ratestudy.measures.measure import MAX_DIMENSION
from ratestudy.model.agreement import solvable
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Observations
from ratestudy.model.paths import observations_to_feed_back
from ratestudy.model.randomness import globals_for
from ratestudy.reference.bounds import signal_band, signal_box
from ratestudy.reference.cache import remembered
from ratestudy.reference.exact import Exact
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.reference.solvers import Fourier
from ratestudy.study.schedule import Reading
from ratestudy.study.schema import Study

_WAVES = (1.0, 2.0)  # frequencies of the test functions for bias, in one over the signal's spread
_RIPPLE_DIGITS = 12.0  # where the free transform is below exp(-this), mean squares have no ripples
_SCOUTS, _MOST_SCOUTED = 256, 256  # simulated signals, and the times at which they are looked at
_MOST_EXPLORED = 1024  # steps of a signal, which take about a tenth of a second
_ONE_DEVIATION = (0.16, 0.84)  # quantiles


def box_of(study: Study, deviations: float) -> Floats:
    """Return the corners of a box that holds the unobserved signal, to so many deviations."""
    if study.reference_kind is ReferenceKind.EXACT:
        model = solvable(study.model)
        is_linear = model.signal.transitions and model.signal.transitions.is_linear
        if is_linear or _is_short(study) or _reads_norm(study) or _has_grid(study):
            return signal_box(model, deviations)
    fed_back = study.observed if study.model.problem.has_feedback else None
    low, high = remembered(_scouted, study.model, fed_back)
    middle = (low + high) / 2
    radius = deviations * (high - low) / 2
    return np.array([(middle - radius).min(axis=0), (middle + radius).max(axis=0)])


def _scouted(model: ModelCore, observed: Observations | None) -> Floats:
    """Return two quantiles of the simulated signal, by time and coordinate. `observed` is any
    record that it depends on."""
    rng = np.random.default_rng(0)  # fixed, so that a model is always read alike
    gap = min(model.horizon, 1.0)
    if observed is None and model.problem.has_feedback:
        observed = observations_to_feed_back(model)
    motion = model.problem.motion(observed or Observations(gap, []))
    quantiles = []
    with globals_for(model.problem, rng):
        x = model.problem.initial(_SCOUTS, rng)
        for k in range(min(math.floor(model.horizon / gap), _MOST_SCOUTED) + 1):
            motion.advance(x, k * gap, rng)
            quantiles.append(np.quantile(model.problem.statistic(x), _ONE_DEVIATION, axis=0))
    return np.stack(quantiles, axis=1)


def reading_rule(study: Study) -> NormRule:
    """Return the frequencies at which a study reads its filters.

    They include the norm's even if no metric asks for it, so that one can be added later, but only
    where that costs next to nothing: on the reference's own grid, or for a short record on a line.
    """
    if _reads_norm(study) or _has_grid(study):
        return norm_rule(study)
    if study.reference_kind is ReferenceKind.EXACT and study.model.d1 == 1 and _is_short(study):
        with suppress(ToleranceError):  # the signal goes too far for the norm's grid
            return norm_rule(study)
    return NormRule.without_norm(_probes(study))


def _reads_norm(study: Study) -> bool:
    return not all(metric.reduce is None or metric.relative for metric in study.error.declared)


def _has_grid(study: Study) -> bool:
    return isinstance(reference := study.make_reference(), Exact) and isinstance(
        reference.solvers[0], Fourier
    )


def _is_short(study: Study) -> bool:
    """Whether the signal takes so few steps that simulating it up to the horizon is quick."""
    return study.model.horizon <= _MOST_EXPLORED * (study.model.problem.time_step or math.inf)


def _probes(study: Study) -> Floats:
    spreads = np.ptp(box_of(study, 1), axis=0) / 2
    return np.outer(1 / np.where(spreads > 0, spreads, 1.0), _WAVES)


def norm_rule(study: Study) -> NormRule:
    """Return the frequencies of a study's norm, with their weights, and of its test functions."""
    model = study.model
    if model.d1 > MAX_DIMENSION:
        return NormRule.without_norm(_probes(study))
    # A maximum within each run needs each run's norm, and not only their mean square.
    is_by_run = bool(study.error.readings & {Reading.TIME_GRID, Reading.INCREMENTS})
    bands = None
    if study.reference_kind is ReferenceKind.EXACT and not is_by_run:
        bands = signal_band(solvable(model), model.horizon, _RIPPLE_DIGITS)
    return NormRule.build(
        study.error.gamma,
        np.ptp(box_of(study, 4), axis=0),
        model.problem.heavy_tailed,
        bands=bands,
        probes=_probes(study),
    )
