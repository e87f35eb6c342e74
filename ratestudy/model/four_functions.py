"""The four functions of a StateSpaceModel as a `Problem`. Any fault is named, with its step."""

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, from_users_call
from ratestudy.model.forms import (
    Fields,
    Form,
    as_numbers,
    draws_differ,
    each_observation,
    form_of,
    form_of_states,
    is_empty_row,
    numbers_in,
    shown,
)
from ratestudy.model.observations import Observations, count_steps, observations_of_any
from ratestudy.model.problem import (
    Density,
    ModelFunctions,
    Motion,
    PathSeed,
    Problem,
    Record,
    Trajectory,
)
from ratestudy.model.randomness import FromGlobals, fixed_globals

Functions = dict[str, Callable[..., Any]]

_PROBED = 61  # states. No model is likely to have that dimension, so a transposed result shows
_DRAWS = 1024  # among which a discrete coordinate repeats a value
_MOST_PROBED_STEPS = 64  # at which `observe` is watched for a row of NaN
_RANDOM = ("initial", "transition", "observe")


class FourFunctions(Problem):
    """The user's functions, on states that are rows of floats."""

    law_name = "a StateSpaceModel"
    own_density = "log_density"

    def __init__(
        self,
        functions: Functions,
        angles: Sequence[int],
        forms: tuple[Form, Form] | None = None,
    ) -> None:
        """Without the `forms` of the statistic and of an observation, call the functions to find
        them."""
        self._functions = functions
        self._has_ties = True
        self._repeats: dict[int, bool] = {}
        self.has_feedback = _takes_past(functions["transition"])
        if forms:
            self.estimand, self.observation = forms
            self.state = self.estimand
        else:
            with fixed_globals():
                self._try_functions()
        self.angles = sorted(set(angles))
        if (last := max(angles, default=0)) >= self.d1:
            subject = "statistic" if "statistic" in functions else "state"
            raise InputError(
                f"angles has {last}, but the {subject} has {self.d1} coordinate(s), counted from 0"
            )
        # `from_particles` may add the previous state to the current one.
        owner = getattr(functions["log_density"], "__self__", None)
        is_pair = getattr(owner, "holds_previous_state", False) and "statistic" not in functions
        self.reported = self.d1 // 2 if is_pair else self.d1
        if "observe" in functions:
            density = Density(
                "log_density and observe",
                lambda y, x, time: self.log_density(y, x, round(time)),
                lambda x, time, rng: [self.observe_one(x, round(time), rng)],
            )
            self.densities = [density]

    def _try_functions(self) -> None:
        """Call each function. If one draws from the global generators, seed those from `rng`."""
        draws = self._probe()
        if self._first_to_differ(draws):
            self._functions = {
                name: FromGlobals(function) if name in _RANDOM else function
                for name, function in self._functions.items()
            }
            draws = self._probe()
            if name := self._first_to_differ(draws):
                raise InputError(
                    f"{name} gives other draws from the same `rng`, so nothing could be "
                    "repeated: take every random number from `rng`"
                )
        moved = draws["transition"]
        if "observe" in draws:
            self.log_density(each_observation(draws["observe"], _PROBED, 1)[0], moved, 1)
        self.estimand = self._form_of_statistic(moved)
        values = self.statistic(moved)
        self._has_ties = self.estimand.is_whole or len(np.unique(values, axis=0)) < len(values)

    def _probe(self) -> dict[str, Any]:
        """Return a few draws from each function, after noting their forms."""
        rng = np.random.default_rng(0)  # fixed, so that a model is always or never refused
        self.state = form_of_states(self._call("initial", None, _PROBED, rng), _PROBED, "initial")
        draws: dict[str, Any] = {"initial": self.initial(_PROBED, rng)}
        has_observe = "observe" in self._functions
        self.observation = None
        if has_observe and self.has_feedback:  # even an empty `past` has the observations' shape
            self._observe_for_form(draws["initial"], rng)
        draws["transition"] = self.transition(draws["initial"], 1, rng, self.together([]))
        if has_observe:
            draws["observe"] = self._observe_for_form(draws["transition"], rng)
        return draws

    def _observe_for_form(self, x: Floats, rng: np.random.Generator) -> Any:
        """Return observations of the states, and note their form if they fill an array."""
        drawn = self.observe(x, 1, 1.0, rng)
        array = as_numbers(each_observation(drawn, len(x), 1))
        has_form = array is not None and array.size > 0
        self.observation = form_of(array, len(x), "at step 1, observe") if has_form else None
        return drawn

    def _first_to_differ(self, draws: dict[str, Any]) -> str:
        """Return the name of a function that draws anew from the same `rng`, or "" if none does."""
        again = self._probe()
        return next((name for name in draws if draws_differ(draws[name], again[name])), "")

    def _form_of_statistic(self, x: Floats) -> Form:
        if "statistic" in self._functions:
            return form_of(self._call("statistic", None, self._states(x)), len(x), "statistic")
        if isinstance(self.state, Fields):
            name = next(iter(self.state.forms))
            raise InputError(
                "the state has named parts, so say what a filter estimates the mean of, as in "
                f"statistic=lambda x: x[{name!r}]"
            )
        return self.state

    def initial(self, n: int, rng: np.random.Generator) -> Floats:
        drawn = self._call("initial", None, _several(n), rng)
        return self.state.to_rows(drawn, _several(n), "initial")[:n]

    def transition(self, x: Floats, k: int, rng: np.random.Generator, past: Any) -> Floats:
        """`past` has the observations before step k, if the function takes them."""
        keywords = {"past": past} if self.has_feedback else {}
        moved = self._call("transition", k, self._states(x), k, rng, **keywords)
        return self.state.to_rows(moved, _several(len(x)), f"at step {k}, transition")[: len(x)]

    def step(self, x: Floats, observed: Observations, k: int, rng: np.random.Generator) -> Floats:
        """Make the transition to step k, with its `past` from a record."""
        past = self.bind(observed).before(k) if self.has_feedback else None
        return self.transition(x, k, rng, past)

    def move(self, x: Floats, observed: Observations, k: int, rng: np.random.Generator) -> Floats:
        for step in range(round(observed.time_of(k - 1)), round(observed.time_of(k))):
            x = self.step(x, observed, step + 1, rng)
        return x

    def motion(self, observed: Observations) -> Motion:
        return _Steps(self, observed)

    def statistic(self, x: Floats) -> Floats:
        if "statistic" not in self._functions:
            return x
        if not len(x):
            return np.empty((0, self.d1))
        values = self._call("statistic", None, self._states(x))
        return self.estimand.to_rows(values, _several(len(x)), "statistic")[: len(x)]

    def observe(self, x: Floats, time: float, epsilon: float, rng: np.random.Generator) -> Any:
        """Return what the user's function does, for two states or more."""
        if "observe" not in self._functions:
            raise InputError(
                "the model has no observe, which simulating data needs: give it one, or use a "
                "real record"
            )
        k = round(time)
        return self._call("observe", k, self._states(x), k, rng)

    def observe_one(self, x: Floats, k: int, rng: np.random.Generator) -> Any:
        """Return an observation of the one state in `x`."""
        return each_observation(self.observe(x, k, 1.0, rng), _several(1), k)[0]

    def together(self, values: Sequence[Any]) -> Any:
        """Return some observations in an array if they all have the usual shape, or else in a
        list."""
        form = self.observation
        if form and not len(values):
            return np.empty((0, *form.shape), form.dtype)
        array = as_numbers(values)
        is_usual = form and array is not None and array.shape[1:] == form.shape
        return array if is_usual else list(values)

    def record_of_draws(self, values: Sequence[Any]) -> Observations:
        """Return what `observe` drew at each step. A NaN in it is a value like any other."""
        together = self.together(values)
        form = self.observation
        is_finite = isinstance(together, np.ndarray) and np.isfinite(together).all()
        if form and is_finite and form.holds(together):
            return Observations(1.0, together.reshape(len(together), -1))
        return observations_of_any(together)

    def observations_from(self, values: Any, epsilon: float) -> Observations:
        array = as_numbers(values)
        if array is None or not array.size:
            return observations_of_any(list(values))
        if self.observation:
            return super().observations_from(array, epsilon)
        return observations_of_any(array.copy(), is_empty_row(array))

    def log_density(self, y: Any, x: Floats, k: int) -> Floats:
        n = _several(len(x))
        returned = self._call("log_density", k, y, self._states(x), k)
        logs = numbers_in(returned, f"at step {k}, log_density")
        if logs.shape not in ((n,), (n, 1)):
            raise InputError(
                f"at step {k}, log_density returned the shape {logs.shape} for {n:,} states, and "
                f"should return one number for each: {(n,)}"
            )
        logs = logs.astype(float).reshape(-1)[: len(x)]
        if not (is_valid := logs < np.inf).all():
            at = int(is_valid.argmin())
            advice = "where y is impossible it should be -inf"
            if (numbers := as_numbers(y)) is not None and np.isnan(numbers).any():
                advice = "it should leave out a value that is missing"
            raise InputError(
                f"at step {k}, log_density is {logs[at]} at y = {shown(y)}, "
                f"x = {shown(x[at])}: {advice}"
            )
        return logs

    def log_weight(self, x: Floats, record: Record, step: int) -> Floats:
        if record.values is None:
            row = np.where(record.absent[step], np.nan, record.increments[step])
            (y,) = self.in_form(row[None])
        else:
            y = copy.deepcopy(record.values[step])
        return self.log_density(y, x, round(record.time_of(step + 1)))

    def functions_on(self, record: Record) -> ModelFunctions:
        return _UsersFunctions(record)

    def trajectory(self, seed: PathSeed) -> Trajectory:
        return _StepByStep(self, seed)

    def has_ties(self, time: float) -> bool:
        return not time or self._has_ties

    def has_repeated_floats(self, record: Record) -> bool:
        steps = round(record.time_of(record.steps))
        if steps not in self._repeats:
            rng = np.random.default_rng(0)
            clouds = (self.statistic(x) for _, x in self._unweighted(record, steps, rng))
            with fixed_globals():
                self._repeats[steps] = not self.estimand.is_whole and any(map(_repeats, clouds))
        return self._repeats[steps]

    def draws_empty_rows(self, record: Record) -> bool:
        if "observe" not in self._functions:
            return False
        steps = min(round(record.time_of(record.steps)), _MOST_PROBED_STEPS)
        rng = np.random.default_rng(0)
        # A signal that nothing observes may go where the functions fail, though no filter does.
        with fixed_globals(), suppress(InputError):
            for k, x in self._unweighted(record, steps, rng):
                drawn = as_numbers(self.observe(x, k, 1.0, rng))
                if drawn is not None and drawn.size and is_empty_row(drawn).any():
                    return True
        return False

    def _unweighted(
        self, record: Record, steps: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Floats]]:
        """Yield each step with independent draws of its state."""
        x = self.initial(_DRAWS, rng)
        for k in range(1, steps + 1):
            x = self.step(x, record, k, rng)
            yield k, x

    def check_record(self, observed: Observations) -> None:
        if observed.noise is not None:
            raise InputError(f"{self.law_name} cannot take a row with its own noise")
        form = self.observation
        if form is None or observed.values is not None or form.holds(observed.increments):
            return
        for k, y in enumerate(observed.increments, 1):
            if not form.holds(y):
                raise InputError(
                    f"observe draws whole numbers, of the type {form.dtype}, but observation {k} "
                    f"is {', '.join(f'{value:g}' for value in y)}"
                )

    def _states(self, x: Floats) -> Any:
        """Return a copy for a function to use, or to change."""
        return self.state.from_rows(x if len(x) > 1 else x[[0, 0]])

    def _call(self, name: str, k: int | None, *arguments: Any, **keywords: Any) -> Any:
        subject = name if k is None else f"at step {k}, {name}"
        try:
            return self._functions[name](*arguments, **keywords)
        except InputError as error:
            raise InputError(f"{subject}: {error}") from error
        except (Exception, SystemExit) as error:
            raise InputError(f"{subject} raised {error!r}") from from_users_call(error)


class _UsersFunctions(ModelFunctions):
    """A plain function's `model`, whose observations are whatever the user's functions have."""

    _problem: FourFunctions

    def log_density(self, y: Any, x: Any, k: int) -> Floats:
        states = self._rows(x, k, "log_density")
        record = self._record
        is_missing = record.missing[k - 1]
        if record.values is None:
            (y,) = self._problem.in_form(self._numbers(y)[None])
            is_missing = np.isnan(y).all()
        if is_missing:
            return np.zeros(len(states))
        return self._problem.log_density(y, states, round(record.time_of(k)))

    def observe(self, x: Any, k: int, rng: np.random.Generator) -> Any:
        states = self._rows(x, k, "observe")
        time = round(self._record.time_of(k))
        if len(states) == 1:
            return self._problem.together([self._problem.observe_one(states, time, rng)])
        return self._problem.observe(states, time, 1.0, rng)


class _Steps(Motion):
    """Moves a cloud at whole times, and leaves it where it is between them."""

    def __init__(self, problem: FourFunctions, observed: Observations) -> None:
        self._problem = problem
        self._observed = observed
        self.now = 0.0

    def advance(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        if len(points):
            for k in range(count_steps(self.now, 1), count_steps(time, 1)):
                points[:] = self._problem.step(points, self._observed, k + 1, rng)
        self.now = time


class _StepByStep:
    """The trajectory of four functions."""

    def __init__(self, problem: FourFunctions, seed: PathSeed) -> None:
        self._problem = problem
        self._seed = seed
        self._observing = np.random.default_rng(seed.keys)
        self._drawn: list[Any] = []

    @cached_property
    def _states(self) -> Floats:
        """X at each step from 0. Under feedback the observations are drawn along the way."""
        problem = self._problem
        rng = np.random.default_rng(self._seed.keys[-1])
        path = [self._seed.start]
        for k in range(1, round(self._seed.horizon) + 1):
            past = self._observed(path[1:]) if problem.has_feedback else []
            path.append(problem.transition(path[-1], k, rng, problem.together(past)))
        return np.vstack(path)

    def _observed(self, states: Sequence[Floats]) -> list[Any]:
        """Return the observations of the states from step 1 on. Each is drawn only once."""
        for k in range(len(self._drawn), len(states)):
            self._drawn.append(self._problem.observe_one(states[k], k + 1, self._observing))
        return self._drawn

    def signal(self, epsilon: float) -> Floats:
        return self._problem.statistic(self._states).copy()

    def observations(self, epsilon: float, signal: Floats | None) -> Observations:
        problem = self._problem
        if signal is None:
            raise InputError(f"{problem.law_name} has no reference measure: use the physical one")
        return problem.record_of_draws(self._observed(list(self._states[1:, None])))


def _takes_past(transition: Callable[..., Any]) -> bool:
    with suppress(TypeError, ValueError):  # a compiled function need not have a signature
        return "past" in inspect.signature(transition).parameters
    return False


def _repeats(values: Floats) -> bool:
    """Whether some column has several values, and one of them twice."""
    is_repeat = np.diff(np.sort(values, axis=0), axis=0) == 0
    return bool((is_repeat.any(axis=0) & ~is_repeat.all(axis=0)).any())


def _several(n: int) -> int:
    """Return n, or 2 for 1: SciPy's samplers drop an axis when asked for one draw."""
    return max(n, 2)
