"""What any filter or reference gives for a record, and the errors of one against the other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ratestudy.arrays import Complexes, Floats, Mask
from ratestudy.errors import InputError
from ratestudy.measures.measure import (
    MAX_DIMENSION,
    AtomicMeasure,
    Batch,
    Measure,
    weighted_moments,
    wrapped,
)
from ratestudy.model.observations import PassiveReadout, Readout
from ratestudy.model.problem import Problem, Record
from ratestudy.wording import listed

if TYPE_CHECKING:  # a plain function needs neither
    from ratestudy.measures.frequencies import TransformReader
    from ratestudy.measures.standard import Standard

# The outputs that have signed errors.
MEAN, DEVIATION, CORRELATION = FILTERED = "mean", "deviation", "correlation"
SMOOTHED_MEAN, SMOOTHED_DEVIATION = SMOOTHED = "smoothed-mean", "smoothed-deviation"
OVER_TIME = (*FILTERED, *SMOOTHED)
MEANS = MEAN, SMOOTHED_MEAN  # whose errors are in the reference's deviations
DEVIATIONS = DEVIATION, SMOOTHED_DEVIATION  # whose errors are relative
SHAPE = "shape"  # of the whole posterior at the horizon, on the waves of standard.py
LOG_LIKELIHOOD = "log-likelihood"
KNOWN = "known"  # the mean of coordinates that are known exactly, in the state's own units

_NO_SPREAD = 1e-13  # of a coordinate's mean. A smaller deviation is rounding
_LAST_DIGITS = 8  # and so is one of so many roundings of a state's own type
SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 1e-13  # of the largest coordinate, which a matrix can leave in one that is 0
_MISPLACED = 2  # particles, whose error a discrete coordinate is allowed
_MOST_PAIRED = 12  # coordinates of a `cov`, for every correlation to be judged


class Moments(NamedTuple):
    """Means and covariances, or with heavy tails medians and squared scales.

    Any leading axes count runs and times.
    """

    means: Floats  # by coordinate
    covariances: Floats  # by coordinate and coordinate

    @classmethod
    def unknown(cls, shape: tuple[int, ...], dimension: int) -> "Moments":
        means = np.full((*shape, dimension), np.nan)
        return cls(means, np.full((*shape, dimension, dimension), np.nan))

    def at(self, index: int) -> "Moments":
        """Return those at one place along the first axis."""
        return Moments(self.means[index], self.covariances[index])

    @property
    def deviations(self) -> Floats:
        return np.sqrt(np.abs(np.diagonal(self.covariances, axis1=-2, axis2=-1)))

    def correlations(self, first: list[int], second: list[int]) -> Floats:
        """Return that of each pair of coordinates, or 0 if one of them does not vary."""
        scales = self.deviations[..., first] * self.deviations[..., second]
        return self.covariances[..., first, second] / np.where(scales == 0, np.inf, scales)


def correlated_pairs(dimension: int, has_cov: bool) -> tuple[list[int], list[int]]:
    """Return the first and second coordinates of every pair, or of neighbours if there are many.

    A function that `has_cov` is judged on more of them than a cloud, whose shape is judged too.
    """
    axes = range(dimension)
    most = _MOST_PAIRED if has_cov else MAX_DIMENSION
    pairs = list(combinations(axes, 2) if dimension <= most else pairwise(axes))
    return [first for first, _ in pairs], [second for _, second in pairs]


def moments_of(measure: Measure, problem: Problem) -> Moments:
    """Return a filter's moments, which are NaN if it has no particles left."""
    if isinstance(measure, AtomicMeasure) and measure.extinct:
        return Moments.unknown((), measure.dimension)
    if problem.heavy_tailed:
        from ratestudy.measures.marginals import quartile_moments

        return Moments(*quartile_moments(measure))
    if isinstance(measure, AtomicMeasure):
        return Moments(*weighted_moments(measure.positions, measure.weights, problem.angles))
    return Moments(*measure.moments())


@dataclass(frozen=True)
class ReadoutPlan:
    """When the runs on a record are read, and what is read of them."""

    scheduled: Sequence[Readout]  # for the likelihood, and any transform. The last is the horizon
    followed: Sequence[Readout] = ()  # for the moments. The last, if any, is the horizon
    kept: Sequence[int] | None = None  # the places in `followed` that get errors, if not all
    particles: int = 1  # the largest n
    has_clouds: bool = False  # whether the whole posterior at the horizon is compared
    reader: "TransformReader | None" = None  # of the transforms, if they are compared
    whole_tolerance: float = math.inf  # for the last exact posterior, beyond the reader's nodes
    needs_every_time: bool = False  # if not, the moments at the horizon will do in a pinch
    note: str = ""  # why only those are read

    @property
    def horizon(self) -> Readout:
        return self.scheduled[-1]

    @cached_property
    def places(self) -> dict[Readout, int]:
        """The readouts at which moments are read, with their places in `followed`."""
        places = {readout: place for place, readout in enumerate(self.followed)}
        return {self.horizon: places[self.horizon]} if self.note and places else places

    @cached_property
    def readouts(self) -> list[Readout]:
        """All of them, in order. Those that only give moments must leave a run as it is."""
        scheduled = set(self.scheduled)
        return sorted(
            scheduled | {PassiveReadout(*each) for each in self.places.keys() - scheduled}
        )

    @property
    def kept_places(self) -> list[int]:
        return list(range(len(self.followed)) if self.kept is None else self.kept)

    def at_horizon_only(self, note: str) -> "ReadoutPlan":
        return replace(self, note=note) if note else self

    def with_last_moments(self) -> "ReadoutPlan":
        """Return it with the moments followed at least at the horizon."""
        return self if self.followed else replace(self, followed=[self.horizon], kept=None)


@dataclass(frozen=True)
class Trace:
    """Runs of a filter or of a reference on one record. Each array has a row for each run, and NaN
    where the run gives nothing."""

    log_likelihoods: Floats  # the ordinary one, by scheduled readout. -inf once a run is extinct
    moments: Moments | None = None  # by followed readout
    transforms: Complexes | None = None  # of the normalised filter, by scheduled readout and node
    clouds: Batch | None = None  # at the horizon
    work: dict[str, np.ndarray] = field(default_factory=dict)  # such as how many are "alive"
    note: str = ""  # why its moments could be read only at the horizon
    smoothed: Moments | None = None  # given all the observations, by followed readout
    has_cov: bool = False  # whether a function returned whole covariances

    @property
    def runs(self) -> int:
        return len(self.log_likelihoods)

    @property
    def extinct(self) -> Mask:
        return self.log_likelihoods[:, -1] == -math.inf


class Recorder:
    """Makes a trace from what runs are at one readout after another: a cloud, a batch of clouds,
    an exact filter, or only moments."""

    def __init__(self, record: Record, plan: ReadoutPlan, runs: int = 1) -> None:
        self._record = record
        self._plan = plan
        self._scheduled = set(plan.scheduled)
        self.moments = Moments.unknown((runs, len(plan.followed)), record.problem.d1)
        self._transforms = plan.reader.start(runs) if plan.reader else None
        self._log_masses: list[float] = []
        self._last: Measure | Batch | None = None

    def add(self, readout: Readout, found: Measure | Batch | Moments) -> None:
        if (place := self._plan.places.get(readout)) is not None:
            for run, each in enumerate(found.clouds() if isinstance(found, Batch) else [found]):
                moments = (
                    each if isinstance(each, Moments) else moments_of(each, self._record.problem)
                )
                self.moments.means[run, place] = moments.means
                self.moments.covariances[run, place] = moments.covariances
        if readout not in self._scheduled or isinstance(found, Moments):
            return
        self._last = found
        if self._transforms:
            self._transforms.add(found)
        else:
            assert isinstance(found, Measure)
            self._log_masses.append(found.log_mass)

    def trace(self) -> Trace:
        plan = self._plan
        log_masses, transforms = np.array([self._log_masses]), None
        if self._transforms:
            log_masses, transforms = self._transforms.finish()
        offsets = self._record.log_offsets[[readout.seen for readout in plan.scheduled]]
        last = Batch.of(self._last) if isinstance(self._last, AtomicMeasure) else self._last
        return Trace(
            log_likelihoods=log_masses + offsets,
            moments=self.moments if plan.followed else None,
            transforms=transforms,
            clouds=last if plan.has_clouds and isinstance(last, Batch) else None,
            note=plan.note,
        )


class Scale(NamedTuple):
    """The units of errors, which are the reference's deviations.

    A discrete state that is nearly certain owes its deviation to a few rare particles, and errors
    in that unit would follow no law at any practical n. So below a quarter of the spacing, the mean
    is measured in that quarter, and the deviation is left out. A coordinate that is known exactly
    has no unit.
    """

    reference: Moments  # by followed readout
    of_means: Floats
    of_deviations: Floats
    covariances: Floats  # whose deviations are `of_means`, or 0
    is_known: Mask  # whether a coordinate is known exactly
    spacings: Floats  # between the values of a discrete coordinate, and 0 for any other
    angles: Sequence[int]

    @classmethod
    def of(cls, reference: Moments, problem: Problem, spacings: Floats | float = 0.0) -> "Scale":
        """`spacings` are by time and coordinate, as a particle reference reads them."""
        form = problem.estimand
        spacings = np.maximum(spacings, np.full_like(reference.means, form.is_whole))
        rounding = 0.0 if form.is_whole else _LAST_DIGITS * float(np.finfo(form.dtype).eps)
        is_known = reference.deviations <= max(_NO_SPREAD, rounding) * np.abs(reference.means)
        units = np.where(is_known, np.nan, reference.deviations)
        lacking = np.nan_to_num(np.maximum((spacings / 4) ** 2 - units**2, 0))
        covariances = np.nan_to_num(reference.covariances) + lacking[..., None] * np.eye(problem.d1)
        return cls(
            reference=reference,
            of_means=np.maximum(units, spacings / 4),
            of_deviations=np.where(lacking > 0, np.nan, units),
            covariances=np.where(is_known[..., None] | is_known[..., None, :], 0, covariances),
            is_known=is_known,
            spacings=spacings,
            angles=problem.angles,
        )

    def offsets(self, means: Floats, exact: Floats) -> Floats:
        """Return `means` less the `exact` ones, in the state's own units."""
        return wrapped(means - exact, self.angles)


class Scatter(NamedTuple):
    """The error of one run of a particle reference, as its runs show it."""

    mean: float  # over all times, in posterior deviations
    deviation: float  # over all times, and relative
    log_likelihood: float


@dataclass(frozen=True)
class Target:
    """What a run is compared with: one run of a reference, and what is known of its accuracy."""

    trace: Trace
    scale: Scale
    name: str  # of the reference
    error: float = 0.0  # a solver's estimate, or the scatter of particles in the mean
    standard: "Standard | None" = None  # the whole posterior at the horizon, if that is compared
    scatter: Scatter | None = None  # of a particle reference's runs
    offset: float = 0.0  # this one's log-likelihood, less the mean of those runs'
    # Returns the target of smoothed moments, which is computed only if some run has those.
    smoothed: "Callable[[], Target] | None" = None

    @property
    def moments(self) -> Moments:
        """By followed readout."""
        assert self.trace.moments is not None
        return self.trace.moments.at(0)

    @property
    def has_moments(self) -> bool:
        return not np.isnan(self.moments.means[-1]).any()

    @property
    def log_likelihood(self) -> float:
        return float(self.trace.log_likelihoods[0, -1])


class Errors(NamedTuple):
    """The errors of some runs. Each array has a row for each."""

    signed: dict[str, Floats]  # by output, and then by run, time and coordinate. NaN is unknown
    lost: Floats | None = None  # 1 where a cloud has lost the track
    relative: Complexes | None = None  # of the unnormalised transforms, over the reference's mass
    normalised: Complexes | None = None  # of the normalised transform at the horizon
    smoothed_scatter: Scatter | None = None  # of the smoothed moments' reference, if of particles


def errors_of(trace: Trace, target: Target, plan: ReadoutPlan) -> Errors:
    """Return the errors of a filter's runs. Raises InputError if nothing can be compared."""
    exact = target.trace
    gaps = trace.log_likelihoods[:, -1] - target.log_likelihood
    signed = {LOG_LIKELIHOOD: gaps[:, None, None]}
    has_moments = trace.moments is not None and target.has_moments
    has_more = trace.transforms is not None or trace.smoothed is not None
    if not (has_moments or has_more) and np.isnan(gaps).all():
        raise InputError(
            f"it returned only {listed(_given(trace))}, and this needs its {_given_by(target)}"
        )
    plan = plan.with_last_moments()
    errors = Errors(signed)
    with np.errstate(all="ignore"):
        if trace.moments is not None:
            by_readout = _errors_of_moments(trace.moments, target, trace.has_cov)
            if trace.smoothed is not None and target.smoothed is not None:
                smoother = target.smoothed()
                found = _errors_of_moments(trace.smoothed, smoother, has_cov=False)
                by_readout |= {SMOOTHED_MEAN: found[MEAN], SMOOTHED_DEVIATION: found[DEVIATION]}
                errors = errors._replace(smoothed_scatter=smoother.scatter)
            if target.scale.is_known.any():
                by_readout[KNOWN] = _errors_where_known(trace, target, plan)
            kept = slice(None) if plan.kept is None else plan.kept
            signed |= {name: values[:, kept] for name, values in by_readout.items()}
        if trace.clouds is not None and target.standard is not None:
            lost, on_waves = target.standard.tracking(trace.clouds)
            errors = errors._replace(signed=signed | {SHAPE: on_waves[:, None]}, lost=lost)
        if trace.transforms is None or exact.transforms is None:
            return errors
        # A filter that gives no likelihood has the reference's mass, so only its shape differs.
        log_ratios = trace.log_likelihoods - exact.log_likelihoods
        ratios = np.exp(np.where(np.isnan(trace.log_likelihoods), 0.0, log_ratios))
        relative = trace.transforms * ratios[..., None] - exact.transforms
        normalised = trace.transforms[:, -1] - exact.transforms[:, -1]
    return errors._replace(relative=relative, normalised=normalised)


def _given(trace: Trace) -> list[str]:
    """Name what a trace has, as a plain function returns it."""
    parts = {"log_likelihood": trace.log_likelihoods}
    if trace.moments is not None:
        parts = {"mean": trace.moments.means, "std": trace.moments.deviations} | parts
    return [name for name, values in parts.items() if not np.isnan(values).all()]


def _given_by(target: Target) -> str:
    """Name something that a reference gives, as a plain function returns it."""
    if not math.isnan(target.log_likelihood):
        return "log_likelihood"
    return "mean" if target.has_moments else "smoothed_mean"


def _errors_of_moments(moments: Moments, target: Target, has_cov: bool) -> dict[str, Floats]:
    """Return the errors by run, readout and coordinate. They are NaN where there is no unit."""
    exact = target.moments
    scale = target.scale
    offsets = scale.offsets(moments.means, exact.means)
    units = scale.of_deviations
    errors: dict[str, Floats] = {
        MEAN: offsets / scale.of_means,
        DEVIATION: (moments.deviations - exact.deviations) / units,
    }
    if units.shape[-1] > 1:
        first, second = correlated_pairs(units.shape[-1], has_cov)
        is_defined = ~np.isnan(units[..., first] + units[..., second])
        gaps = moments.correlations(first, second) - exact.correlations(first, second)
        errors[CORRELATION] = np.where(is_defined, gaps, np.nan)
    return errors


def _errors_where_known(trace: Trace, target: Target, plan: ReadoutPlan) -> Floats:
    """Return the errors in coordinates that the filter knows exactly, which smoothing cannot
    change. They are in the state's own units, and 0 unless they are more than rounding."""
    scale = target.scale
    rounding = _rounding(target.moments, scale, plan)
    errors = np.zeros(1)
    for moments in filter(None, (trace.smoothed, trace.moments)):
        offsets = scale.offsets(moments.means, target.moments.means)
        errors = np.where(scale.is_known & (np.abs(offsets) > rounding), offsets, errors)
    return errors


def _rounding(exact: Moments, scale: Scale, plan: ReadoutPlan) -> Floats:
    """Return, by readout and coordinate, the error that a right filter may have in a value that is
    known exactly. In single precision each step rounds it, and so does each term of a mean."""
    sizes = np.nan_to_num(np.abs(exact.means) + exact.deviations)
    # A value that passes through 0 keeps the rounding of those on either side.
    sizes = np.maximum.accumulate(np.vstack([sizes[:1], sizes, sizes[-1:]]))[2:]
    roundings = np.array([[readout.seen] for readout in plan.followed]) + plan.particles / 4
    return (
        SINGLE_ROUNDING * roundings * sizes
        + _DOUBLE_ROUNDING * sizes.max()
        + _MISPLACED / plan.particles * scale.spacings
    )
