"""What figures and summaries need to know of a set of tables, wherever they came from."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import pandas as pd

from ratestudy.stats.ladder import EPSILON, PARTICLES
from ratestudy.storage.manifest import Manifest, MethodFacts
from ratestudy.study.schedule import followed_steps
from ratestudy.study.schema import Study
from ratestudy.study.vary import short_name
from ratestudy.wording import rounded

# Varied numbers whose exponent is an order that people ask for.
_HAS_AN_ORDER = ("horizon", "step", "max_step")


def is_about_the_paper(manifest: Manifest) -> bool:
    """Whether a study runs only the paper's filter, at several ε. Others are about filters."""
    is_papers = all(facts.follows_paper for facts in manifest.methods.values())
    return is_papers and manifest.study.has_reference and len(manifest.study.sweep.epsilon) > 1


def steps_read(study: Study) -> str:
    """Say at how many steps a study reads its runs, at its finest ε, or return "" if at all."""
    epsilon = min(study.sweep.epsilon)
    steps = study.last_readout(epsilon).seen
    read = len(followed_steps(steps, study.error.time_points))
    return f"at {read:,} of the {steps:,} steps (error.time_points)" if read < steps else ""


class Outline(NamedTuple):
    """The design of a study, or of a table of errors, without any of its numbers."""

    methods: dict[str, MethodFacts]
    measures: tuple[str, ...]
    metrics: tuple[str, ...]
    sizes: tuple[int, ...]  # the values of n that were run at every ε
    epsilons: tuple[float, ...] = ()
    complete: bool = True
    is_about_the_paper: bool = False
    has_jumps: bool = False
    has_brownian_noise: bool = True  # which the paper's exponents are for
    is_discrete: bool = False  # whether the signal is, so that ε is always 1
    varied: str = ""  # the key of sweep.vary
    record: str = ""  # what the real record is called, if the study has one
    target: float = 0.01  # the error whose cost is told
    draws: float = math.nan  # from a normal filter, that have this error; NaN if not standardised
    too_few_paths: int = 0  # how many there are, if that is too few for any interval
    settings: Mapping[float, str] = {}  # each varied value in words
    varies_model: bool = False
    has_reference: bool = True
    steps_read: str = ""  # in words, if runs are not read at every step

    @property
    def has_ladder(self) -> bool:
        return len(self.epsilons) > 1

    @property
    def finest(self) -> float:
        return min(self.epsilons)

    @property
    def variables(self) -> list[str]:
        """Those whose exponents are shown. fits.csv has that of any varied number."""
        has_order = self.varied and short_name(self.varied) in _HAS_AN_ORDER
        return [EPSILON, PARTICLES, *([self.varied] if has_order else [])]

    @property
    def goal(self) -> str:
        """The target in words, such as "1% standardised error"."""
        error = "standardised error" if math.isfinite(self.draws) else "error"
        return f"{100 * self.target:.3g}% {error}"

    @property
    def goal_in_full(self) -> str:
        """Say what that target means."""
        if math.isnan(self.draws):
            return (
                "That is the RMS error in the paper's norm, as a share of the largest norm that a "
                "posterior can have. It depends on the units of x."
            )
        draws = rounded(self.draws)
        return f"That is the RMS error of about {draws} independent draws from a normal posterior."

    @property
    def has_spacing(self) -> bool:
        """Whether ε is the study's to choose, and so worth naming."""
        return not (self.is_discrete or self.record)


class Rates(Protocol):
    """A study's `Results`, or the `Fits` of a table of errors."""

    @property
    def outline(self) -> Outline: ...

    @property
    def errors(self) -> pd.DataFrame: ...

    @property
    def fits(self) -> pd.DataFrame: ...

    @property
    def slopes(self) -> pd.DataFrame: ...

    @property
    def scaled(self) -> pd.DataFrame: ...
