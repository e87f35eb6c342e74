"""What figures and summaries need to know of a set of tables, wherever they came from."""

import math
from typing import NamedTuple, Protocol

import pandas as pd

from ratestudy.storage.manifest import MethodFacts
from ratestudy.wording import rounded


class Outline(NamedTuple):
    methods: dict[str, MethodFacts]
    measures: tuple[str, ...]
    metrics: tuple[str, ...]
    sizes: tuple[int, ...]  # the values of n that were run at every ε
    complete: bool = True
    built_in: tuple[str, ...] = ()  # the methods that are not the user's own
    has_brownian_noise: bool = True  # which the paper's exponents are for
    is_discrete: bool = False  # whether the signal is, so that ε is always 1
    varied: str = ""  # the key of sweep.vary
    record: str = ""  # what the real record is called, if the study has one
    target: float = 0.01  # the error whose cost is told
    draws: float = math.nan  # from a normal filter, that have this error; NaN if not standardised
    too_few_paths: int = 0  # how many there are, if that is too few for any interval

    @property
    def goal(self) -> str:
        """The target in words, such as "1% standardised error"."""
        return f"{100 * self.target:.3g}% {'standardised ' * math.isfinite(self.draws)}error"

    @property
    def goal_in_full(self) -> str:
        """Say of what the target is a share."""
        opening = f"A {self.goal} is an RMS error of that share of the norm of a point mass"
        if math.isnan(self.draws):
            return f"{opening}, in the units of x, on which it depends."
        return (
            f"{opening}, in units of the posterior's own spread: about that of "
            f"{rounded(self.draws)} independent draws from a normal posterior."
        )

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
