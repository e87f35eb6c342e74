"""What a sample's filter gives, as the rule of convergence takes it.

A filter is judged on just what it gives, and a result on what its rows hold. Where there are
several ε, the times of each are put end to end.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.assess.accuracy import SHIFT_ON_WAVES, is_sampled, resolved_cells, solver_error
from ratestudy.assess.reduction import Stored, squares_column
from ratestudy.assess.samples import Sample
from ratestudy.stats import convergence as rule
from ratestudy.stats.outputs import Output, Signed
from ratestudy.stats.typical import known_mean
from ratestudy.storage.rows import KNOWN_ERRORS, OVER_TIME
from ratestudy.study.metrics import LOG_LIKELIHOOD, MEAN
from ratestudy.study.schedule import Reading

SHAPE = "shape"  # of the whole posterior at the horizon, on the waves
_LEAST_ACCURACY = 1e-5  # posterior deviations. A filter in single precision is no nearer
_MOST_ROUNDING = 1e-3  # of a log-likelihood
# On discrete states: n times the error of two misplaced particles, in quarters of a spacing.
_GRAIN, _MOST_GRAIN = 8.0, 0.02
_REFERENCE_ERRORS = 3  # a moment's error may be so many times that of the transform


class Instant(NamedTuple):
    epsilon: float
    time: float


def instants_of(sample: Sample, epsilons: Sequence[float]) -> list[Instant]:
    """Return the instant of each time of an output that is followed."""
    return [Instant(e, time) for e in epsilons for time in sample.times(sample.rung(e)).tolist()]


def outputs_of(sample: Sample, epsilons: Sequence[float]) -> dict[str, Output]:
    """Return the outputs at these ε, by name. The first leads, and must fall like n^(-1/2)."""
    reader = _Reader(sample, [sample.rung(epsilon) for epsilon in epsilons])
    outputs: dict[str, Output] = {}

    def slowest_allowed() -> float:
        return rule.FALLING if outputs else rule.ROOT_N

    for name in filter(sample.gives, OVER_TIME):
        outputs[name] = reader.over_time(name, slowest_allowed(), outputs.get(MEAN))
    if sample.has_shape:
        waves = sample.waves(normalised=True) or Stored.FIXED_WAVES
        limits = slowest_allowed(), rule.PRECISE_POSTERIOR
        outputs[SHAPE] = reader.at_horizon(waves, *limits, SHIFT_ON_WAVES)
    if not (sample.has_fixed_mass or all(metric.normalised for metric in sample.metrics)):
        outputs[LOG_LIKELIHOOD] = reader.log_likelihood(slowest_allowed())
    _add_unsigned(outputs, sample, reader)
    return {name: reader.with_limit(name, output) for name, output in outputs.items()}


def known_errors_of(sample: Sample, epsilon: float) -> Signed | None:
    """Return the errors in coordinates that are known exactly, or None if there are none."""
    cells = sample.rung(epsilon)
    if KNOWN_ERRORS not in sample.columns or not sample.columns[KNOWN_ERRORS][:, cells].any():
        return None
    return _signed(sample, KNOWN_ERRORS, cells, *sample.layout(MEAN, cells))


def _add_unsigned(outputs: dict[str, Output], sample: Sample, reader: "_Reader") -> None:
    """Add the metrics that may see what the signed errors do not, such as the user's own."""
    leading = next(iter(outputs.values()), None)
    for metric in sample.metrics:
        sees_more = metric.is_own or (metric.reads is not Reading.HORIZON and SHAPE in outputs)
        if sees_more or (metric.name == MEAN and not sample.is_followed) or not outputs:
            slowest = rule.FALLING if metric.is_own else rule.ROOT_N
            outputs[metric.name] = Output(reader.logs(metric.name), None, slowest, guard=leading)


class _Reader:
    """Makes outputs from the cells of a sample. Each of `rungs` picks those of one ε."""

    def __init__(self, sample: Sample, rungs: list[Mask]) -> None:
        self._sample = sample
        self._rungs = rungs
        reference = solver_error(sample)
        # The filter over time is known only to be within the tolerance. Kalman's has no error.
        if reference and sample.is_followed:
            reference = max(reference, sample.study.tolerance)
        self._accuracy = max(_REFERENCE_ERRORS * reference, _LEAST_ACCURACY)

    def with_limit(self, name: str, output: Output) -> Output:
        """Say how far down an output's error can be measured."""
        study = self._sample.study
        if output.signed and self._sample.has_discrete_states and name in (*OVER_TIME, SHAPE):
            grain = min(_GRAIN / max(study.sweep.particles), _MOST_GRAIN)
            output = replace(output, signed=replace(output.signed, grain=grain))
        if not is_sampled(self._sample):
            return output
        resolved = resolved_cells(self._sample, name)
        return replace(output, resolved=min(int(resolved[cells].sum()) for cells in self._rungs))

    def logs(self, name: str) -> Floats:
        by_rung = [self._sample.log_errors(name)[:, cells] for cells in self._rungs]
        return known_mean(np.array(by_rung), axis=0)

    def over_time(self, name: str, slowest: float, guard: Output | None = None) -> Output:
        column = OVER_TIME[name]
        parts = [
            _signed(self._sample, column, c, *self._sample.layout(name, c)) for c in self._rungs
        ]
        limits = slowest, rule.PRECISE_POSTERIOR, self._accuracy
        has_axes = name != "correlation"
        return Output(self.logs(column), Signed.join(parts), *limits, guard, has_axes)

    def at_horizon(
        self, column: str, slowest: float, most_scatter: float, unit: float = 1.0
    ) -> Output:
        slots = self._sample.columns[column].shape[2]
        signed = Signed.join(
            [_signed(self._sample, column, c, 1, slots, unit) for c in self._rungs]
        )
        logs = self.logs(column) - np.log(unit)
        return Output(logs, signed, slowest, most_scatter, self._accuracy / unit)

    def log_likelihood(self, slowest: float) -> Output:
        """Return that output. It is a sum over the steps, so its rounding error grows with them."""
        output = self.at_horizon(Stored.LOG_MASS, slowest, rule.PRECISE_LIKELIHOOD)
        study = self._sample.study
        steps = study.last_readout(min(study.sweep.epsilon)).seen
        rounding = min(steps * _LEAST_ACCURACY, _MOST_ROUNDING)
        return replace(output, accuracy=max(output.accuracy, rounding), is_log_likelihood=True)


def _signed(
    sample: Sample, column: str, cells: Mask, times: int, coordinates: int, unit: float = 1.0
) -> Signed:
    runs = sample.columns["runs"][:, cells]

    def summed(name: str) -> Floats:
        sums = sample.by_unit(runs * sample.columns[name][:, cells, : times * coordinates])
        return sums.reshape(*sums.shape[:2], times, coordinates)

    counts = np.repeat(sample.by_unit(runs), times, axis=2)
    return Signed(summed(column) / unit, summed(squares_column(column)) / unit**2, counts)
