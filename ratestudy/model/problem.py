"""A model as every filter takes it, and a record that is bound to one.

Whatever a model is made of, it becomes one `Problem`. Binding observations to that gives a
`Record`, which settles how each row is weighed, and what turns a filter's mass into the likelihood.
"""

import copy
import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.forms import Fields, Form, as_numbers, count_of
from ratestudy.model.observations import Observations

if TYPE_CHECKING:
    from ratestudy.kernels.arguments import Stride, Table

# The most that a record's distance from 0 may add to a log-likelihood, by rounding.
FOR_PARTICLES, FOR_SOLVERS, _FOR_ONE_DENSITY = 1e-4, 1e-8, 1e-10
_REMEMBERED = 1024  # observations, since every run on a data set asks about the same ones


class Motion:
    """Takes a cloud from time 0 to later and later times.

    The cloud may be resampled at observations. Between them its rows must stay as they are.
    """

    def __init__(self, move: Callable[[Floats, float, np.random.Generator], None]) -> None:
        self._move = move
        self.now = 0.0

    def advance(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        """Move the rows of `points` on to `time`, in place."""
        self._move(points, max(time - self.now, 0.0), rng)
        self.now = time


class Density(NamedTuple):
    """A log-density of the user's, and the function that should draw from it."""

    names: str  # of the two, for a message
    log_density: Callable[..., Floats]  # takes y, the states and the time
    observe: Callable[..., Any]  # takes the states, the time and a generator


class PathSeed(NamedTuple):
    """All that one draw of the signal and its observations depends on."""

    start: Floats  # X_0, as one row
    keys: np.ndarray  # one for each sensor, one for each coordinate, and one for other draws
    horizon: float
    epsilons: Sequence[float]  # at which it will be read
    any_horizon: bool  # whether a longer horizon must only continue the same path


class Trajectory(Protocol):
    """One draw of a problem's signal and noise."""

    def signal(self, epsilon: float) -> Floats:
        """Return X, or its statistic, at 0, ε, 2ε, and so on."""

    def observations(self, epsilon: float, signal: Floats | None) -> Observations:
        """Return the observations at ε, 2ε, ... of these states, or pure noise for None."""


class Problem(ABC):
    """A state-space model on states that are rows of floats. `model.problem` makes it.

    `initial`, `move`, `log_weight` and `observe` define it. A weight is an observation's density,
    over a divisor that does not depend on the state. Where the model has pure noise, the divisor is
    the density as that, and the weight is the paper's 1 + ρ.
    """

    state: Form | Fields
    estimand: Form  # of the statistic, whose mean a filter estimates
    observation: Form | None  # None if only a record can say, or if observations have no one form
    reported: int  # how many of the first coordinates a filter must report
    law_name: str  # of the observations' law, for a message
    angles: Sequence[int] = ()  # the coordinates that are angles, in radians
    is_discrete = True  # whether it moves only at whole times
    time_step: float | None = 1.0  # the longest of its steps, or None if it needs none
    heavy_tailed = False  # if so it has no variance, and its filter is described by quantiles
    has_users_code = True
    has_pure_noise = False
    has_feedback = False  # whether a move depends on the observations before it
    own_density = ""  # what a message calls the user's log-density. Only that can be -inf
    densities: Sequence[Density] = ()  # those of the user's that have a sampler

    # What the exact solvers and the fast engines need. `StructuredProblem` has the rest.
    has_structure = False
    has_gaussian_noise = False
    has_constant_noise = False  # in the signal
    table: "Table | None" = None  # the sensors, as the compiled loops take them

    def stride(self, dt: float) -> "Stride | None":
        """Return a move over `dt` as the compiled loops take it, if they can make it."""
        return None

    @property
    def d1(self) -> int:
        """The dimension of the statistic, in which errors are measured."""
        return self.estimand.size

    def statistic(self, x: Floats) -> Floats:
        """Return what is estimated, with a row for each state. By default it is `x` itself."""
        return x

    @abstractmethod
    def initial(self, n: int, rng: np.random.Generator) -> Floats:
        """Return n draws of X_0."""

    @abstractmethod
    def move(self, x: Floats, observed: Observations, k: int, rng: np.random.Generator) -> Floats:
        """Return the states moved on to observation k, from the one before. `x` may be changed."""

    @abstractmethod
    def motion(self, observed: Observations) -> Motion:
        """Return what moves one cloud through any times at which it is observed or read."""

    @abstractmethod
    def log_weight(self, x: Floats, record: "Record", step: int) -> Floats:
        """Return each state's log-weight for the row at index `step`, which is not missing."""

    @abstractmethod
    def observe(self, x: Floats, time: float, epsilon: float, rng: np.random.Generator) -> Any:
        """Return a draw of the observation at `time` for each state."""

    @abstractmethod
    def trajectory(self, seed: PathSeed) -> Trajectory: ...

    @abstractmethod
    def has_ties(self, time: float) -> bool:
        """Whether independent draws of the statistic at `time` can be equal."""

    @abstractmethod
    def check_record(self, observed: Observations) -> None:
        """Raises InputError for a record that it cannot have made, or cannot weigh."""

    def has_repeated_floats(self, record: "Record") -> bool:
        """Whether a statistic that is held in floats may be discrete: whether, at any step, a
        coordinate of independent draws takes several values, and some of them twice."""
        return False

    def draws_empty_rows(self, record: "Record") -> bool:
        """Whether `observe` can give a row of NaN. Such a row then has a density, like any other,
        and is not missing."""
        return False

    def observations_from(self, values: Any, epsilon: float) -> Observations:
        """Return a real record, given as a plain function gets it. NaN is a missing value."""
        rows = as_numbers(values)
        if rows is None:
            raise InputError("must be numbers, with a row for each step")
        rows = rows.reshape(len(rows), -1)
        return Observations(epsilon, rows, np.isnan(rows))

    def in_form(self, rows: Floats) -> np.ndarray:
        """Return rows of a record in the shape and type that `observe` draws, or as floats if any
        value is NaN."""
        form = self.observation or Form.of_size(rows.shape[1])
        if np.isnan(rows).any():
            form = form._replace(dtype="float64")
        return form.from_rows(rows)

    def functions_on(self, record: "Record") -> "ModelFunctions":
        """Return what a plain function gets as its `model`."""
        return ModelFunctions(record)

    def log_divisors(self, record: "Record") -> Floats:
        """Return the logarithm of each row's divisor, or 0 where the row is missing."""
        return np.zeros(record.steps)

    def rounding(self, record: "Record") -> float:
        """Estimate the rounding error of a log-mass, unless the record is centred."""
        return 0.0

    def misfit(self, x: Floats, record: "Record", step: int) -> Floats | None:
        """Return how far the log-density at each state is below the most that it could be, or None
        if that is not known. For data from the model it is below 1 for each sensor, on average."""
        return None

    def bind(self, observed: Observations, rounding: float = math.inf) -> "Record":
        """Return the observations as a record of this problem, or raise InputError.

        A record so far from 0 that a log-likelihood would be rounded by more than `rounding` is
        centred: it is weighed about its own values, and not against pure noise.
        """
        if isinstance(observed, Record) and observed.problem is self:
            return observed.within(rounding)
        return _bound(self, observed).within(rounding)


class Record(Observations):
    """Observations that are bound to a problem."""

    problem: Problem
    centred: bool

    def __init__(self, problem: Problem, observed: Observations, centred: bool = False) -> None:
        problem.check_record(observed)
        given = {field.name: getattr(observed, field.name) for field in fields(Observations)}
        vars(self).update(given, problem=problem, centred=centred)
        if self.missing.any() and problem.draws_empty_rows(self):
            vars(self).update(values=self.as_given(), missing=np.zeros(self.steps, dtype=bool))

    def within(self, rounding: float) -> "Record":
        """Return it in a form that rounds a log-likelihood by no more than `rounding`."""
        needs_centring = rounding < math.inf and not self.centred and self._rounding > rounding
        return self._centred if needs_centring else self

    @cached_property
    def _rounding(self) -> float:
        return self.problem.rounding(self)

    @cached_property
    def _centred(self) -> "Record":
        return Record(self.problem, self, centred=True)

    @property
    def is_plain(self) -> bool:
        """No partly missing rows, no per-row noise, and not centred. The fast engines need that."""
        return super().is_plain and not self.centred

    @property
    def table(self) -> "Table | None":
        """The sensors as the compiled loops take them, if those can weigh this record."""
        return self.problem.table if self.is_plain else None

    def log_weight(self, x: Floats, step: int) -> Floats:
        """Return the log-weight of each state, for the row at index `step`."""
        return np.zeros(len(x)) if self.missing[step] else self.problem.log_weight(x, self, step)

    @cached_property
    def log_offsets(self) -> Floats:
        """Added to a filter's log-mass after k rows, entry k gives the ordinary log-likelihood."""
        return np.r_[0, np.cumsum(self.problem.log_divisors(self))]

    @cached_property
    def log_noise(self) -> Floats:
        """Entry k is the log-likelihood of the first k rows as pure noise."""
        return Record(self.problem, self).log_offsets if self.centred else self.log_offsets

    @property
    def log_centring(self) -> Floats:
        """Added to a filter's log-mass after k rows, entry k gives its log-ratio to pure noise."""
        return self.log_offsets - self.log_noise

    def as_given(self) -> Any:
        """Return a copy as the user's functions have it: a read-only array with a row for each
        step and NaN for a missing value, or a list if the observations fill no array."""
        values = copy.deepcopy(self.values)
        if values is None:
            values = self.problem.in_form(np.where(self.absent, np.nan, self.increments))
        if isinstance(values, np.ndarray):
            values.flags.writeable = False
        return values

    def before(self, time: float) -> Any:
        """Return the observations that are made before `time`, as `as_given` has them."""
        times, values = self._by_time
        return values[: bisect_left(times, time)]

    @cached_property
    def _by_time(self) -> tuple[list[float], Any]:
        return [readout.time for readout in self.readouts], self.as_given()


@lru_cache(maxsize=2)
def _bound(problem: Problem, observed: Observations) -> Record:
    """Remember the last records, since each has many runs."""
    return Record(problem, observed)


class ModelFunctions:
    """What a plain function gets as its `model`.

    States have the shape (n,) on a line, and otherwise (n, d1), or as a StateSpaceModel's `initial`
    gives them. Steps count from 1, and X_0 is not observed. In continuous time, a step goes from
    one observation to the next.

    Attributes
    ----------
    horizon : int
        The number of steps.
    """

    def __init__(self, record: Record) -> None:
        """`record` says only when the observations are made, and with what noise."""
        self.horizon = record.steps
        self._record = record
        self._problem = record.problem
        self._as_record = lru_cache(_REMEMBERED)(self._one_row)

    def initial(self, n: int, rng: np.random.Generator) -> Any:
        """Return n draws of X_0."""
        return self._problem.state.from_rows(self._problem.initial(n, rng))

    def transition(self, x: Any, k: int, rng: np.random.Generator) -> Any:
        """Return a draw of X_k for each X_{k-1} in `x`. Any `past` is supplied from the record."""
        moved = self._problem.move(self._rows(x, k, "transition"), self._record, k, rng)
        return self._problem.state.from_rows(moved)

    def log_density(self, y: Any, x: Any, k: int) -> Floats:
        """Return the log-density of Y_k = y at each state. A NaN in `y` is a missing value."""
        states = self._rows(x, k, "log_density")
        row = self._as_record(tuple(self._numbers(y).tolist()), k)
        return row.log_weight(states, 0) + row.log_offsets[1]

    def observe(self, x: Any, k: int, rng: np.random.Generator) -> Any:
        """Return a draw of Y_k for each X_k in `x`, with each sensor's usual noise."""
        states = self._rows(x, k, "observe")
        drawn = self._problem.observe(states, self._record.time_of(k), self._record.epsilon, rng)
        assert self._problem.observation is not None
        return self._problem.observation.from_rows(drawn)

    def statistic(self, x: Any) -> np.ndarray:
        """Return what the filter estimates the mean of, for each state in `x`."""
        values = self._problem.statistic(self._rows(x, 1, "statistic"))
        return self._problem.estimand.from_rows(values)

    def _rows(self, x: Any, k: int, caller: str) -> Floats:
        """Return a copy of the states with a row for each, after checking them and the step."""
        if not 1 <= k <= self.horizon:
            raise InputError(f"model.{caller} takes a step k from 1 to {self.horizon}, not {k}")
        form = self._problem.state
        if isinstance(form, Fields):
            return form.to_rows(x, count_of(x), f"in its call of model.{caller}, the filter")
        states = np.array(x, dtype=float, order="C")
        if not states.ndim or states.shape[1:] not in (form.shape, (form.size,)):
            raise InputError(
                f"model.{caller} takes states of shape {form.batch()}, not {states.shape}"
            )
        if not form.holds(states):
            raise InputError(f"model.{caller} takes states that are whole numbers")
        return states.reshape(len(states), -1)

    def _numbers(self, y: Any) -> Floats:
        """Return one observation as a row of the record, after checking its size."""
        row = np.ravel(y).astype(float)
        if len(row) != (columns := self._record.increments.shape[1]):
            raise InputError(
                f"model.log_density takes one observation, of {columns} number(s), not {len(row)}"
            )
        return row

    def _one_row(self, y: tuple[float, ...], k: int) -> Record:
        """Return a record that has only `y`, at the time of step k and with its noise."""
        record = self._record
        noise = None if record.noise is None else record.noise[[k - 1]]
        times = [record.time_of(k)]
        row = Observations(record.epsilon, [y], np.isnan([y]), times=times, noise=noise)
        return Record(self._problem, row).within(_FOR_ONE_DENSITY)
