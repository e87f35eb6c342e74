"""A sample as the evidence that the rule of convergence and the tests of bias take.

A filter is judged on just what it gives, and a result on what its rows hold.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ratestudy.analysis.means import Stored, squares_column
from ratestudy.analysis.samples import Sample, once
from ratestudy.arrays import Floats, Mask
from ratestudy.check.evidence import (
    Case,
    Evidence,
    Examined,
    Instant,
    Limits,
    Rungs,
    examined,
    may_lag,
    output_of,
)
from ratestudy.check.rule import Decision, decide
from ratestudy.measures.trace import (
    CORRELATION,
    LOG_LIKELIHOOD,
    MEAN,
    OVER_TIME,
    SHAPE,
    correlated_pairs,
)
from ratestudy.model.paths import REFERENCE
from ratestudy.stats.bias import SignedErrors, bias_floor
from ratestudy.stats.convergence import CONVICTS, FALLING, ROOT_N
from ratestudy.stats.outputs import Output, Signed
from ratestudy.stats.typical import FEWEST_PATHS, known_mean
from ratestudy.storage.cases import look_at
from ratestudy.storage.rows import KNOWN_ERRORS, OVER_TIME_COLUMNS
from ratestudy.study.schedule import Reading

_POOR_FIT = -8.0  # ln μ_T(1) of pure noise, below which the model does not fit it


@once
def decision_on(sample: Sample) -> Decision:
    """Apply the rule of convergence. A study holds a slow bias to its `error.target`."""
    study = sample.study
    problem = study.model.problem
    epsilons = sorted(study.sweep.epsilon, reverse=True)
    followed = epsilons if sample.is_followed else []
    is_largest = sample.particles == max(study.sweep.particles)
    evidence = Evidence(
        sizes=sorted(study.sweep.particles),
        paths=sample.paths,
        unit_size=sample.unit_size,
        outputs=outputs_of(sample, *epsilons),
        suspects=suspects_of(sample),
        times=[Instant(e, t) for e in followed for t in sample.times(sample.rung(e)).tolist()],
        horizons=[Instant(epsilon, study.model.horizon) for epsilon in epsilons],
        is_one_record=sample.is_one_record,
        is_over_time=(sample.is_followed and not sample.note) or sample.facts.is_function,
        extinct=float(sample.column("extinct")[:, is_largest].mean(axis=0).max()),
        may_lag=_may_lag(sample, is_largest),
        has_steady_bias=lambda: signed_errors(sample).has_steady_bias(~sample.degenerate),
        omits_divisor=sample.omits_divisor,
        is_discrete=problem.is_discrete,
        dimension=problem.d1,
        shares_density=not sample.has_own_reference and bool(problem.own_density),
        is_biased=sample.facts.biased,
        has_standard_waves=sample.has(Stored.NORMALISED_OWN_WAVES),
    )
    return decide(evidence, CONVICTS, study.error.target)


def awaiting_second_looks(sample: Sample) -> list[Case]:
    """Return the suspects that have had no second look, in outputs that have not failed."""
    return [] if all(each.taken for each in suspects_of(sample)) else decision_on(sample).awaiting


def _may_lag(sample: Sample, is_largest: Mask) -> bool:
    """Whether the model does not fit the data, by the exact filter."""
    if not sample.is_one_record:
        usual = float(np.median(sample.column("log_exact_mass")))
        return sample.measure == REFERENCE and usual < _POOR_FIT
    # Older rows have only the sum of the terms.
    hardest = np.fmin(sample.column("hardest_step"), sample.column("bootstrap_variance"))[0, 0]
    squares = sample.column(squares_column(Stored.LOG_MASS))[:, is_largest]
    largest = max(sample.study.sweep.particles)
    return may_lag(hardest, largest, None if sample.facts.normalised else squares)


@once
def outputs_of(sample: Sample, *epsilons: float) -> dict[str, Output]:
    """Return the outputs at these ε, by name. The times of each ε are put end to end."""
    study = sample.study
    rungs = list(map(sample.rung, epsilons))
    reference = sample.solver_error
    # The filter over time is known only to be within the tolerance. Kalman's has no error.
    if reference and sample.is_followed:
        reference = max(reference, study.tolerance)
    steps = study.last_readout(min(study.sweep.epsilon)).seen
    limits = Limits(reference, steps, max(study.sweep.particles), sample.has_discrete_states)

    def logs(column: str) -> Floats:
        by_rung = [sample.log_errors(column)[:, cells] for cells in rungs]
        return known_mean(np.array(by_rung), axis=0)

    columns = {name: OVER_TIME_COLUMNS[name] for name in filter(sample.gives, OVER_TIME)}
    if sample.has_shape:
        columns[SHAPE] = sample.waves(normalised=True)
    if not (sample.has_fixed_mass or all(m.normalised for m in sample.metrics.values())):
        columns[LOG_LIKELIHOOD] = Stored.LOG_MASS
    outputs: dict[str, Output] = {}
    for name, column in columns.items():
        signed = Signed.join([_signed(sample, name, column, cells) for cells in rungs])
        outputs[name] = output_of(name, logs(column), signed, outputs, limits)

    # A metric may see what the signed errors do not, as the user's own may.
    leading = next(iter(outputs.values()), None)
    for name, metric in sample.metrics.items():
        sees_more = metric.is_own or (metric.reads is not Reading.HORIZON and SHAPE in outputs)
        if sees_more or (name == MEAN and not sample.is_followed) or not outputs:
            slowest = FALLING if metric.is_own else ROOT_N
            outputs[name] = Output(logs(name), None, slowest, guard=leading)
    for name in list(filter(sample.is_sampled_in, outputs)):
        resolved = min(int(sample.resolved(name)[cells].sum()) for cells in rungs)
        outputs[name] = replace(outputs[name], resolved=resolved)
    return outputs


def _signed(sample: Sample, output: str, column: str, cells: Mask) -> Signed:
    """Return a column of errors that is laid out as this output's are, in cells of one ε."""
    times, coordinates = 1, sample.columns[column].shape[2]
    if output in OVER_TIME:
        d1 = sample.study.model.d1
        times = len(sample.times(cells))
        pairs, _ = correlated_pairs(d1, has_cov=sample.facts.is_function)
        coordinates = len(pairs) if output == CORRELATION else d1
    runs = sample.columns["runs"][:, cells]

    def summed(name: str) -> Floats:
        sums = sample.by_unit(runs * sample.columns[name][:, cells, : times * coordinates])
        return sums.reshape(*sums.shape[:2], times, coordinates)

    counts = np.repeat(sample.by_unit(runs), times, axis=2)
    return Signed(summed(column), summed(squares_column(column)), counts)


@once
def suspects_of(sample: Sample) -> list[Examined]:
    """Return a sample's errors that stand out, with any second looks that are stored."""
    sweep = sample.study.sweep
    is_judged = sample.complete and sample.has_errors and not sample.facts.biased
    if not is_judged or sample.paths < FEWEST_PATHS or len(sweep.particles) < 2:
        return []
    by_epsilon = [_rungs(sample, epsilon) for epsilon in sweep.epsilon]
    return examined(by_epsilon, partial(look_at, sample.study, sample.second_looks))


def _rungs(sample: Sample, epsilon: float) -> Rungs:
    """Return the errors that may hold suspects. The shape adds little to moments over time, and a
    second look at it needs the reference's whole posterior."""
    cells = sample.rung(epsilon)
    has_shape = not sample.is_followed and sample.has(Stored.NORMALISED_OWN_WAVES)
    outputs = outputs_of(sample, epsilon)
    has_known = KNOWN_ERRORS in sample.columns and sample.columns[KNOWN_ERRORS][:, cells].any()
    return Rungs(
        epsilon=epsilon,
        sizes=sample.particles[cells].tolist(),
        outputs={name: output for name, output in outputs.items() if name != SHAPE or has_shape},
        known=_signed(sample, MEAN, KNOWN_ERRORS, cells) if has_known else None,
        has_died=sample.by_unit(sample.column("extinct")[:, cells]) > 0,
        unit_size=sample.unit_size,
        is_sampled=sample.is_sampled,
    )


def signed_errors(sample: Sample, of_waves: bool = True) -> SignedErrors:
    """Return the errors of the unnormalised filter at the horizon: in its mass, and on waves."""
    kinds = [Stored.MASS]
    if of_waves and sample.has_shape and sample.has(waves := sample.waves(normalised=False)):
        kinds.append(waves)
    # A particle reference's noisy mass, as a divisor, adds a bias of its logarithm's variance.
    if sample.is_sampled:
        of_reference = float((sample.columns["reference_scatter"][..., -1] ** 2).mean())
    else:
        of_reference = math.sqrt(sample.column("reference_relative").mean())
    return SignedErrors(
        means=np.concatenate([sample.columns[kind] for kind in kinds], axis=2),
        squares=np.concatenate([sample.columns[squares_column(kind)] for kind in kinds], axis=2),
        runs=sample.column("runs"),
        log_masses=sample.column("log_exact_mass"),
        epsilon=sample.epsilon,
        particles=sample.particles,
        planned=sample.planned_runs,
        floor=bias_floor(of_reference, sample.is_sampled, sample.facts.is_function),
        is_one_record=sample.is_one_record,
    )
