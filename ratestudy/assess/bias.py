"""The test of `unbiased`: those of `stats/bias.py`, on each group of a sample's cells."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Mask
from ratestudy.assess.accuracy import is_sampled, reference_bias
from ratestudy.assess.findings import Finding, Statistic
from ratestudy.assess.reduction import Stored, squares_column
from ratestudy.assess.samples import Sample
from ratestudy.assess.tails import degenerate
from ratestudy.check.rule import CONSISTENT, CONTRADICTED, INCONCLUSIVE, NOT_APPLICABLE
from ratestudy.model.agreement import solvable
from ratestudy.reference.bounds import signal_box
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.bias import CERTAIN, SUSPECT, BiasEvidence, SignedErrors, bias_floor
from ratestudy.stats.typical import Estimate, mean_of

TOLERANCE = 0.03  # the RMS bias, relative to the mass, that must be excluded
_TO_SPARE = 1.5  # times the runs that would just bring the bound down to the tolerance
_FIXED_WAVES_SERVE = (0.4, 2.5)  # spreads of the signal for which cos x and sin x can see a bias


class Group(NamedTuple):
    """The cells at one ε, at one n, at both or at neither."""

    epsilon: float | None = None
    particles: int | None = None


@dataclass(frozen=True, kw_only=True)
class Bias(Finding):
    """What the test of bias found. It has no estimate if every cell's weights are degenerate."""

    group: Group = Group()  # in which a bias is shown  # noqa: RUF009
    direction: int = 0  # of one in the likelihood: 1 or -1 if it is mostly one way
    is_suspect: bool = False
    is_paired: bool = True
    in_any_cell: float = math.nan  # the bias that is excluded there
    degenerate_cells: int = 0  # which are left out


def signed_errors(sample: Sample, of_waves: bool = True) -> SignedErrors:
    waves = sample.waves(normalised=False) if of_waves and sample.has_shape else None
    kinds = [Stored.MASS, *filter(None, [waves])]
    return SignedErrors(
        means=np.concatenate([sample.columns[kind] for kind in kinds], axis=2),
        squares=np.concatenate([sample.columns[squares_column(kind)] for kind in kinds], axis=2),
        runs=sample.column("runs"),
        log_masses=sample.column("log_exact_mass"),
        epsilon=sample.epsilon,
        particles=sample.particles,
        planned=sample.runs * 1.0,
        floor=bias_floor(reference_bias(sample), is_sampled(sample), sample.facts.is_function),
        is_one_record=sample.is_one_record,
    )


def _groups(sample: Sample, usable: Mask) -> dict[Group, Mask]:
    """Return the groups of cells to test: all together, each ε, each n and each cell alone.

    So a bias of order ε or 1/n is not diluted. No group comes twice.
    """
    sweep = sample.study.sweep
    groups = {Group(): usable}
    groups |= {Group(epsilon=e): sample.epsilon == e for e in sweep.epsilon}
    groups |= {Group(particles=n): sample.particles == n for n in sweep.particles}
    groups |= {Group(*cell): np.arange(len(usable)) == c for c, cell in enumerate(sweep.cells)}
    distinct: dict[bytes, tuple[Group, Mask]] = {}
    for group, cells in groups.items():
        if (cells := cells & usable).any():
            distinct.setdefault(cells.tobytes(), (group, cells))
    return dict(distinct.values())


def bias_of(sample: Sample) -> Bias:
    """Test for a bias at the horizon. One that the method declares is measured, and not judged."""
    usable = ~degenerate(sample)
    if sample.facts.biased:
        sweep = sample.study.sweep
        usable &= np.arange(len(usable)) == sweep.cells.index(sweep.last_cell)
    if not usable.any():
        return Bias(statistic=Statistic.BIAS)
    errors = signed_errors(sample)
    groups = _groups(sample, usable)
    found = {group: errors.evidence(cells) for group, cells in groups.items()}
    pooled = found[Group()]
    if sample.facts.biased:
        return _declared(pooled)
    if shown := [group for group in found if found[group].chance * len(found) < CERTAIN]:
        group = max(shown, key=lambda group: found[group].least.low)
        if signed_errors(sample, of_waves=False).evidence(groups[group]).chance < CERTAIN:
            return _in_likelihood(sample, group, groups[group])
        least = found[group].least
        return Bias(statistic=Statistic.BIAS, verdict=CONTRADICTED, estimate=least, group=group)
    is_suspect = min(each.chance for each in found.values()) * len(found) < SUSPECT
    rungs = (usable & (sample.epsilon == epsilon) for epsilon in np.unique(sample.epsilon[usable]))
    return Bias(
        statistic=Statistic.BIAS,
        verdict=CONSISTENT if pooled.size.high <= TOLERANCE and not is_suspect else INCONCLUSIVE,
        estimate=pooled.size,
        # The bound falls like the square root of the runs on a path, but only the fourth of the
        # paths. It is itself an upper end, and so needs little to spare.
        shortfall=_TO_SPARE * (pooled.size.high / TOLERANCE) ** 2,
        facts={"bias_below": max(errors.evidence(cells).size.high for cells in rungs)},
        is_suspect=is_suspect,
        is_paired=pooled.paired,
        in_any_cell=max(each.size.high for each in found.values()),
        degenerate_cells=int((~usable).sum()),
    )


def _declared(pooled: BiasEvidence) -> Bias:
    """Give the size of a bias that the method declares, or a bound if noise still hides it."""
    is_seen = pooled.chance < SUSPECT
    facts = {"known_bias": pooled.least.value} if is_seen else {"bias_below": pooled.size.high}
    size = pooled.least if is_seen else pooled.size
    return Bias(statistic=Statistic.BIAS, verdict=NOT_APPLICABLE, estimate=size, facts=facts)


def _in_likelihood(sample: Sample, group: Group, cells: Mask) -> Bias:
    """Measure a proved bias of the mass as ln E[Zⁿ] - ln Z, taking Zⁿ to be lognormal.

    Where its sign differs between paths, give its RMS over them, less what noise adds to that.
    """
    runs = sample.column("runs")[:, cells]
    means = sample.column(Stored.LOG_MASS)[:, cells]
    squares = sample.column(squares_column(Stored.LOG_MASS))[:, cells]
    variances = np.maximum(squares - means**2, 0) * runs / np.maximum(runs - 1, 1)
    gaps = (means + variances / 2).mean(axis=1)
    noise = (variances / runs).mean(axis=1) / cells.sum()
    size = Estimate(*np.sqrt(np.maximum(mean_of(gaps**2 - noise), 0)).tolist())
    signed = mean_of(gaps)
    is_one_way = sample.is_one_record or abs(signed.value) > size.value / 2
    return Bias(
        statistic=Statistic.LIKELIHOOD_BIAS,
        verdict=CONTRADICTED,
        estimate=signed if is_one_way else size,
        group=group,
        direction=int(np.sign(signed.value)) * is_one_way,
    )


def is_blind(sample: Sample) -> bool:
    """Whether it has only format 1's cos x and sin x, in units where those can see no bias."""
    is_exact = sample.study.reference_kind is ReferenceKind.EXACT
    if sample.has_waves or sample.facts.is_function or not is_exact:
        return False
    spread = np.ptp(signal_box(solvable(sample.study.model), 1), axis=0)[0] / 2
    return not _FIXED_WAVES_SERVE[0] <= spread <= _FIXED_WAVES_SERVE[1]
