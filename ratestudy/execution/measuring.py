"""How a study reads its runs, and the stored columns that their errors become."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import DECLARE_ORDINARY, InputError, RatestudyError
from ratestudy.execution.reading_rule import box_of
from ratestudy.measures.frequencies import NormRule, TransformReader
from ratestudy.measures.standard import whitening
from ratestudy.measures.trace import (
    LOG_LIKELIHOOD,
    MEAN,
    SHAPE,
    ReadoutPlan,
    Target,
    Trace,
    errors_of,
)
from ratestudy.model.problem import Record
from ratestudy.reference.choice import needed_tolerance
from ratestudy.stats.bias import explained_by_divisor, mass_errors
from ratestudy.storage.rows import SIGNED_COLUMNS
from ratestudy.study.metrics import MSE, TransformErrors, measure_all
from ratestudy.study.own_metrics import squared_error
from ratestudy.study.schema import Study
from ratestudy.study.usercode import function_of

Columns = dict[str, Any]

_READER_DEVIATIONS = 5  # particles farther out are few, and are summed one by one
_BATCH_VALUES = 2**22  # transforms held at once
_RELATIVE, _NORMALISED = "relative transforms", "normalised transform"


def joined(parts: Sequence[Columns]) -> Columns:
    """Return the columns of several sets of runs, one set after another."""
    if len(parts) == 1:
        return parts[0]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


class Measurer:
    """Everything about measuring at one ε that does not depend on the path."""

    def __init__(
        self, study: Study, epsilon: float, rule: NormRule | None, has_functions: bool = False
    ) -> None:
        """`rule` is None if no method has clouds."""
        self.study = study
        self.schedule = study.schedule(epsilon)
        self.rule = rule
        stored = study.followed_readouts(epsilon) if study.follows_time else []
        self._times = [readout.time for readout in stored]
        has_mse = MSE in study.error.metrics
        followed = sorted({*stored, *study.observation_readouts(epsilon)}) if has_mse else stored
        # A metric of whole clouds reads the filter at its own scale, and not only at the nodes.
        is_whole = any(metric.reduce is None for metric in study.error.declared)
        box = partial(box_of, study, _READER_DEVIATIONS)
        self.plan = ReadoutPlan(
            scheduled=self.schedule.readouts if rule else [study.last_readout(epsilon)],
            followed=followed,
            kept=[bisect_left(followed, readout) for readout in stored] if has_mse else None,
            particles=study.sweep.most_particles,
            has_clouds=rule is not None,
            reader=TransformReader(rule, box) if rule else None,
            whole_tolerance=needed_tolerance(study.sweep.most_particles) if is_whole else math.inf,
            needs_every_time=has_functions or has_mse,
        )

    @property
    def values(self) -> int:
        """How many transforms one run gives."""
        return len(self.rule.nodes) * len(self.schedule.readouts) if self.rule else 1

    @property
    def runs_at_once(self) -> int:
        return max(_BATCH_VALUES // self.values, 1)

    @cached_property
    def _own(self) -> dict[str, Callable[..., Any]]:
        """The user's metrics, by name."""
        names = (metric.name for metric in self.study.error.declared if metric.is_own)
        return {name: function_of(name, self.study.code) for name in names}

    def measure(self, trace: Trace, target: Target, is_normalised: bool = False) -> Columns:
        """Return what is kept of some runs until `finish` makes that their stored columns. A
        filter that `is_normalised` is taken to have the reference's mass."""
        errors = errors_of(trace, target, self.plan)
        columns: Columns = trace.work | {"extinct": trace.extinct}
        for output, values in errors.signed.items():
            if self.study.follows_time or output in (SHAPE, LOG_LIKELIHOOD):
                columns[SIGNED_COLUMNS[output]] = values.reshape(trace.runs, -1)
        gaps = errors.signed[LOG_LIKELIHOOD].ravel()
        if is_normalised:
            gaps = np.where(trace.extinct, -np.inf, 0 * target.log_likelihood)
        columns[SIGNED_COLUMNS[LOG_LIKELIHOOD]] = gaps
        if trace.moments is not None and self.study.follows_time:
            columns |= self._of_moments(trace, target)
        if errors.smoothed_scatter:
            if self.study.sweep.batch:
                raise InputError(
                    "each run of a smoother needs its own run of the particle reference: remove "
                    "sweep.batch"
                )
            columns["smoothed_scatter"] = np.tile(errors.smoothed_scatter, (trace.runs, 1))
        if errors.lost is not None:
            columns |= {"lost": errors.lost} | self._of_clouds(trace, target)
        if errors.relative is not None:
            columns |= {_RELATIVE: errors.relative, _NORMALISED: errors.normalised}
        return columns

    def _of_moments(self, trace: Trace, target: Target) -> Columns:
        """Return the metrics of the mean. An extinct run counts as one draw from the exact filter
        does on average."""
        assert trace.moments is not None
        scale = target.scale
        columns: Columns = {"times": np.tile(self._times, (trace.runs, 1))}
        if scale.spacings.any():
            columns["discrete"] = np.ones(trace.runs)
        offsets = scale.offsets(trace.moments.means, target.moments.means)
        is_reported = ~np.isnan(offsets[:, -1]).all(axis=0)
        if not (target.has_moments and (is_reported.any() or trace.extinct.all())):
            return columns
        scores = offsets[:, -1, is_reported]
        if is_reported.any():
            scores = scores @ whitening(scale.covariances[-1][np.ix_(is_reported, is_reported)])
        columns[MEAN] = np.where(trace.extinct, self.study.model.d1, (scores**2).sum(axis=1))
        if MSE in self.study.error.metrics:
            is_extinct = np.isnan(offsets).all(axis=2, keepdims=True)
            squares = np.where(is_extinct, target.moments.deviations**2, offsets**2)
            # The horizon may lie after the last observation, and is then no step.
            _, steps = np.unique(
                [readout.seen for readout in self.plan.followed], return_index=True
            )
            columns[MSE] = np.nansum(squares, axis=2)[:, steps].mean(axis=1)
        return columns

    def _of_clouds(self, trace: Trace, target: Target) -> Columns:
        """Measure each run by the study's metrics that need its whole cloud."""
        standard = target.standard
        assert standard is not None and trace.clouds is not None
        gamma = self.study.error.gamma
        found = {
            metric.name: [
                metric.of_cloud(standard, cloud, gamma) for cloud in trace.clouds.clouds()
            ]
            for metric in self.study.error.declared
            if metric.of_cloud
        }
        for name, function in self._own.items():
            found[name] = [squared_error(function, c, standard) for c in trace.clouds.clouds()]
        return {name: np.array(values) for name, values in found.items()}

    def finish(self, measured: Sequence[Columns], target: Target, record: Record) -> Columns:
        """Return the stored columns of runs that have one target. A metric that they do not give
        is NaN. The metrics of transforms are quicker for many runs at once."""
        columns = dict(joined(measured))
        gaps = columns[SIGNED_COLUMNS[LOG_LIKELIHOOD]]
        columns[LOG_LIKELIHOOD] = gaps**2
        columns["mass_error"] = mass_errors(gaps)
        if _RELATIVE in columns:
            seen = [readout.seen for readout in self.plan.scheduled]
            log_masses = target.trace.log_likelihoods[0] - record.log_noise[seen]
            relative, normalised = columns.pop(_RELATIVE), columns.pop(_NORMALISED)
            columns |= self._of_transforms(relative, normalised, gaps, log_masses)
            self._check_sound(columns, gaps, log_masses[-1], record)
        for metric in self.study.error.declared:
            unknown = np.full((len(gaps), 1) if metric.slots else len(gaps), math.nan)
            columns = dict.fromkeys(metric.columns, unknown) | columns
        return columns

    def _of_transforms(
        self, relative: Complexes, normalised: Complexes, gaps: Floats, log_masses: Floats
    ) -> Columns:
        rule = self.rule
        assert rule is not None
        with np.errstate(all="ignore"):
            unnormalised = relative * np.exp(log_masses)[:, None]
            metrics = measure_all(
                TransformErrors(rule, self.schedule, unnormalised, normalised, gaps)
            )
            # On the cosine and sine of each probe, about the signal's centre.
            on_waves = [e[:, rule.probes] * self._to_centre for e in (relative[:, -1], normalised)]
        waves, normalised_waves = (np.ascontiguousarray(e.conj()).view(float) for e in on_waves)
        at_one = relative[:, -1, rule.tests[0]]
        return metrics | {
            "cos_error": at_one.real,
            "sin_error": -at_one.imag,
            "wave_errors": waves,
            "normalised_wave_errors": normalised_waves,
        }

    @cached_property
    def _to_centre(self) -> Complexes:
        assert self.rule is not None
        centre = box_of(self.study, 1).mean(axis=0)
        return np.exp(1j * self.rule.nodes[self.rule.probes] @ centre)

    def _check_sound(self, columns: Columns, gaps: Floats, log_mass: float, record: Record) -> None:
        for metric in self.study.error.declared:
            if not metric.is_sound(columns[metric.name], log_mass).all():
                if explained_by_divisor(gaps, record.log_noise[-1:]):
                    raise InputError(DECLARE_ORDINARY)
                raise RatestudyError(
                    f"metric {metric.name} is beyond floating point, the filter's mass being "
                    f"exp({log_mass:.0f}): use log-likelihood, or a normalised metric"
                )
