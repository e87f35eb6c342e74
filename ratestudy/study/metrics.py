"""The metrics. To add one, add an entry to METRICS: rows, tables, fits and figures follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from ratestudy.arrays import Complexes, Floats, Mask
from ratestudy.measures.frequencies import NormRule
from ratestudy.measures.measure import AtomicMeasure
from ratestudy.measures.standard import Standard
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN
from ratestudy.model.core import ModelCore
from ratestudy.study.schedule import Reading, Schedule

# Past exp(±this) the square of a mass leaves the range of a double.
LARGEST_LOG_MASS = 300
MSE = "mse"


@dataclass(frozen=True)
class TransformErrors:
    """The transforms of several runs' errors, at the nodes of `rule`."""

    rule: NormRule
    schedule: Schedule
    unnormalised: Complexes  # by run, readout and node
    normalised: Complexes  # at the horizon, by run and node
    log_mass: Floats  # ln Zⁿ - ln Z at the horizon, by run
    coarse: bool = False  # whether the grid of times is thinned to half

    @cached_property
    def on_grid(self) -> Complexes:
        places = self.schedule.places(self.schedule.sup_grid)
        return self.unnormalised[:, places[self.schedule.in_coarse_grid] if self.coarse else places]

    @cached_property
    def squares_on_grid(self) -> Floats:
        return self.rule.squared_norm(self.on_grid)


@dataclass(frozen=True)
class Metric:
    """A run's squared error, as a function of its cloud and the exact filter at the horizon.

    That function is `of_cloud`, given γ, or the user's. A metric that needs only transforms gives
    `reduce` instead, which measures many runs at once, and may read other times. With `slots` it
    gives several values for each run, of which the one with the largest mean over runs counts,
    after division by `divisors`. `mean` and `mse` have neither, since they come from a run's
    moments.
    """

    name: str
    reads: Reading
    reduce: Callable[[TransformErrors], Floats] | None
    label: str  # of an axis, in words, with {} for "RMS" or "typical"
    formula: str = ""  # for a caption
    normalised: bool = False  # so that a method needs no mass
    relative: bool = False  # to the exact mass, though it is not normalised
    slots: bool = False
    divisors: Callable[[Schedule], Floats] | None = None
    weights: Callable[[NormRule], Floats] = attrgetter("weights")  # how much each node counts
    of_cloud: Callable[[Standard, AtomicMeasure, float], float] | None = None
    needs_norm: bool = True  # which exists only in a few dimensions

    @property
    def is_own(self) -> bool:
        return self.name not in METRICS

    @property
    def scales_with_mass(self) -> bool:
        """Whether it grows with the exact filter's mass, which differs widely between paths."""
        return not (self.normalised or self.relative)

    def is_sound(self, squares: Floats, log_exact_mass: Floats | float) -> Mask:
        """Return which runs have values within floating point. Extinction can make one inf."""
        squares = squares.reshape(len(squares), -1)
        if not self.scales_with_mass:
            return np.asarray(~np.isnan(squares).any(axis=1))
        return np.isfinite(squares).all(axis=1) & (np.abs(log_exact_mass) <= LARGEST_LOG_MASS)

    @property
    def code_column(self) -> str:
        """Holds the digest of the function, for a metric of the user's own."""
        return f"{self.name} code"

    @property
    def maximised_within_runs(self) -> bool:
        return self.reads is Reading.TIME_GRID and not self.slots

    @property
    def maximised_over_means(self) -> bool:
        """Whether it has a slot for each time, of which the one with the largest mean counts."""
        return self.reads is Reading.TIME_GRID and self.slots

    @property
    def coarse_column(self) -> str:
        """Holds the metric on half the grid of times, if it is a largest value over time."""
        return f"{self.name}-coarse"

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name, self.coarse_column) if self.maximised_within_runs else (self.name,)


def measure_all(errors: TransformErrors) -> dict[str, Floats]:
    """Return the columns of all that the transforms give, which a study may ask for later."""
    coarse = replace(errors, coarse=True)
    found = {}
    for metric in METRICS.values():
        if metric.reduce and metric.reads in errors.schedule.readings:
            found[metric.name] = metric.reduce(errors)
            if metric.maximised_within_runs:
                found[metric.coarse_column] = metric.reduce(coarse)
    return found


def _increments(errors: TransformErrors) -> Floats:
    schedule = errors.schedule
    values = errors.unnormalised
    starts = schedule.places(pair.start for pair in schedule.increments)
    ends = schedule.places(pair.end for pair in schedule.increments)
    return errors.rule.squared_norm(values[:, ends] - values[:, starts])


def _largest_increment(errors: TransformErrors) -> Floats:
    scaled = np.ascontiguousarray(errors.on_grid * np.sqrt(errors.rule.weights)).view(float)
    return np.array(
        [
            (squares[:, None] + squares - 2 * run @ run.T).max()
            for run, squares in zip(scaled, errors.squares_on_grid, strict=True)
        ]
    )


def _test_functions(errors: TransformErrors) -> Floats:
    return np.ascontiguousarray(errors.normalised[:, errors.rule.tests]).view(float) ** 2


def _at_probes(rule: NormRule) -> Floats:
    return np.bincount(rule.probes, minlength=len(rule.weights)) * 1.0


def metrics_of_functions(model: ModelCore) -> list[str]:
    """Return those that any filter can have, even a plain function. With jumps there is no mean."""
    return [LOG_LIKELIHOOD] if model.problem.heavy_tailed else [MEAN, LOG_LIKELIHOOD]


def metric_named(name: str) -> Metric:
    """Return a built-in metric, or what is known of the user's without running its code."""
    if name in METRICS:
        return METRICS[name]
    return Metric(
        name, Reading.HORIZON, None, "", normalised=True, weights=_at_probes, needs_norm=False
    )


METRICS = {
    metric.name: metric
    for metric in (
        Metric(
            "final",
            Reading.HORIZON,
            lambda errors: errors.rule.squared_norm(errors.unnormalised[:, -1]),
            "{} error",
            "√E‖μⁿ - μ‖² at the horizon",
        ),
        Metric(
            "increment",
            Reading.INCREMENTS,
            _increments,
            "largest {} increment,\nover its bound",
            "the largest ratio of √E‖e(t) - e(s)‖² to the paper's bound (12) for the lag t - s, "
            "where e = μⁿ - μ",
            slots=True,
            divisors=lambda schedule: schedule.brackets**2,
        ),
        Metric(
            "sup-rms",
            Reading.TIME_GRID,
            lambda errors: errors.squares_on_grid,
            "{} error at\nits worst time",
            "sup √E‖μⁿ - μ‖², with the sup over time",
            slots=True,
        ),
        Metric(
            "rms-sup",
            Reading.TIME_GRID,
            lambda errors: errors.squares_on_grid.max(axis=1),
            "{} largest\nerror over time",
            "√E sup ‖μⁿ - μ‖², with the sup over time",
        ),
        Metric(
            "rms-sup-increment",
            Reading.TIME_GRID,
            _largest_increment,
            "{} largest\nchange in the error",
            "√E sup ‖e(t) - e(s)‖², with the sup over s < t, where e = μⁿ - μ",
        ),
        Metric(
            "normalised",
            Reading.HORIZON,
            lambda errors: errors.rule.squared_norm(errors.normalised),
            "{} normalised error",
            "√E‖πⁿ - π‖² at the horizon",
            normalised=True,
        ),
        Metric(
            "test-functions",
            Reading.HORIZON,
            _test_functions,
            "{} error on the\nworst test function",
            "the largest √E(πⁿ(φ) - π(φ))² at the horizon, over the cosines and sines φ of x and "
            "2x",
            normalised=True,
            slots=True,
            weights=lambda rule: np.bincount(rule.tests, minlength=len(rule.weights)) * 1.0,
            needs_norm=False,
        ),
        Metric(
            MEAN,
            Reading.HORIZON,
            None,
            "{} error in the mean,\nin deviations",
            "√E|mean of πⁿ - mean of π|² at the horizon, in the reference's standard deviations",
            normalised=True,
            weights=_at_probes,
            needs_norm=False,
        ),
        Metric(
            MSE,
            Reading.HORIZON,
            None,
            "{} error in the mean,\nover all steps",
            "√E|mean of πⁿ - mean of π|², with the square averaged over the steps, in the state's "
            "own units",
            normalised=True,
            weights=_at_probes,
            needs_norm=False,
        ),
        Metric(
            "standardised",
            Reading.HORIZON,
            None,
            "{} standardised error",
            "√E‖πⁿ - π‖² at the horizon, in units of the reference's spread",
            normalised=True,
            weights=_at_probes,
            of_cloud=Standard.squared_distance,
        ),
        Metric(
            LOG_LIKELIHOOD,
            Reading.HORIZON,
            lambda errors: errors.log_mass**2,
            "{} error in the\nlog-likelihood",
            "√E(ln Zⁿ - ln Z)², where Z is the reference's likelihood and Zⁿ its estimate",
            relative=True,
            weights=lambda rule: np.bincount([0], minlength=len(rule.weights)) * 1.0,
            needs_norm=False,
        ),
    )
}
