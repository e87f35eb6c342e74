"""How accurate a sample's reference is, and which of its errors stand clear of that."""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.assess.reduction import Stored, squares_column
from ratestudy.assess.samples import Sample
from ratestudy.check.evidence import SHIFT_ON_WAVES, reference_shares
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN, Scatter
from ratestudy.reference.particles import is_precise
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.typical import known_mean, log_spread
from ratestudy.storage.rows import OVER_TIME_COLUMNS
from ratestudy.study.metrics import METRICS, metric_named

# Of a filter's error, that the reference's own may be. The noise of particles is independent of the
# filter's, so it adds only its square.
_MOST_SOLVED, _MOST_SAMPLED = 0.01, 1 / 3


class ReferenceRow(NamedTuple):
    reference: str  # its name, or several with "; " between
    particles: float  # of each run, if it is made of particles
    runs: float  # on each data set
    error: float  # a solver's largest estimate, or the typical scatter of the particles' mean
    likelihood_error: float  # the typical scatter of their log-likelihood
    refused: bool  # whether it is too coarse for any error to be told


def reference_row(sample: Sample) -> ReferenceRow:
    study = sample.study
    name = "; ".join(sample.references) or study.reference_kind
    if is_sampled(sample):
        particles, runs = study.reference_size
        mean, _, likelihood = _scatter_at_the_top(sample)
        return ReferenceRow(name, particles, runs, mean, likelihood, is_refused(sample))
    error = solver_error(sample) if study.reference_kind is ReferenceKind.EXACT else math.nan
    return ReferenceRow(name, math.nan, math.nan, error, math.nan, False)


def is_sampled(sample: Sample) -> bool:
    return sample.study.reference_kind is ReferenceKind.PARTICLES


def is_refused(sample: Sample) -> bool:
    """Whether its reference is made of particles, and their runs do not agree."""
    with_likelihood = not sample.facts.normalised
    return is_sampled(sample) and not is_precise(_scatter_at_the_top(sample), with_likelihood)


def has_errors(sample: Sample) -> bool:
    """Whether there is a reference that errors can be measured from."""
    return sample.study.has_reference and not is_refused(sample)


def solver_error(sample: Sample) -> float:
    """Return the largest estimate of a systematic error. Particles have noise in its place."""
    return 0.0 if is_sampled(sample) else math.sqrt(sample.column("reference_relative").max())


def reference_bias(sample: Sample) -> float:
    """Return the bias that the reference itself can cause, as a share of the exact mass.

    For particles it is the variance of their log-mass, which dividing by a noisy mass adds.
    """
    if is_sampled(sample):
        return float((sample.columns["reference_scatter"][..., -1] ** 2).mean())
    return math.sqrt(sample.column("reference_relative").mean())


def _scatters(sample: Sample) -> Floats:
    """Return a particle reference's typical Scatter, with a row for each cell."""
    return np.exp(known_mean(np.log(sample.columns["reference_scatter"]), axis=0))


def _scatter_at_the_top(sample: Sample) -> Scatter:
    sweep = sample.study.sweep
    return Scatter(*_scatters(sample)[sweep.cells.index(sweep.last_cell)].tolist())


def most_share(sample: Sample) -> float:
    """Return the largest `reference_share` at which an error can be trusted."""
    return _MOST_SAMPLED if is_sampled(sample) else _MOST_SOLVED


def reference_share(sample: Sample, name: str) -> Floats:
    """Return the reference's error as a share of the filter's, in each cell.

    `name` is that of a metric, or against particles also of an output.
    """
    if is_sampled(sample):
        return _sampled_share(sample, name)
    if metric_named(name).scales_with_mass:
        reference = sample.column("reference")
    else:
        reference = 4 * sample.column("reference_relative")  # normalising can double an error
    errors = sample.squared_errors(name).mean(axis=0)
    return np.sqrt(reference.mean(axis=0) / np.where(errors > 0, errors, np.inf))


def _sampled_share(sample: Sample, name: str) -> Floats:
    """Return `reference_share` against particles, whose scatter is known in three outputs.

    Any other error takes the largest share among the outputs that it depends on.
    """
    shares = sample.once(_shares_by_output)
    if name in shares:
        return shares[name]
    parts = [MEAN, "deviation"]
    if name in METRICS and METRICS[name].scales_with_mass:
        parts.append(LOG_LIKELIHOOD)
    return np.fmax.reduce([shares[part] for part in parts])


def _shares_by_output(sample: Sample) -> dict[str, Floats]:
    unknown = np.full((1, len(sample.particles)), np.nan)
    logs = {
        name: sample.log_errors(OVER_TIME_COLUMNS[name]) if sample.gives(name) else unknown
        for name in (MEAN, "deviation")
    }
    if not sample.is_followed and sample.has(Stored.NORMALISED_OWN_WAVES):
        logs[MEAN] = sample.log_errors(Stored.NORMALISED_OWN_WAVES) - math.log(SHIFT_ON_WAVES)
    runs = sample.column("runs")
    squares = sample.by_unit(runs * sample.column(squares_column(Stored.LOG_MASS)))
    logs[LOG_LIKELIHOOD] = log_spread(squares / sample.by_unit(runs), sample.by_unit(runs))
    return reference_shares(_scatters(sample), list(logs.values()))


def resolved_cells(sample: Sample, name: str) -> Mask:
    """Return the cells that may enter an exponent. At each ε they stop at the first n whose error
    is too near that of a particle reference."""
    if not is_sampled(sample):
        return np.ones(len(sample.particles), dtype=bool)
    is_limited = reference_share(sample, name) > _MOST_SAMPLED
    is_same_rung = sample.epsilon[:, None] == sample.epsilon
    is_onward = is_same_rung & (sample.particles[:, None] <= sample.particles)
    return np.asarray(~is_onward[is_limited].any(axis=0))
