"""The four functions of a StateSpaceModel as a `Problem`. Any fault is named, with its step."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, from_users_call
from ratestudy.model.forms import Form, form_of, numbers_in
from ratestudy.model.observations import Observations, count_steps
from ratestudy.model.problem import Density, Motion, PathSeed, Problem, Record, Trajectory
from ratestudy.model.randomness import FromGlobals, fixed_globals

Functions = dict[str, Callable[..., Any]]

_PROBED = 61  # states. No model is likely to have that dimension, so a transposed result shows
_DRAWS = 1024  # among which a discrete coordinate repeats a value


class FourFunctions(Problem):
    """The user's functions, with their arguments and results as rows of floats."""

    law_name = "a StateSpaceModel"
    own_density = "log_density"

    def __init__(
        self,
        functions: Functions,
        angles: Sequence[int],
        forms: tuple[Form, Form] | None = None,
    ) -> None:
        """Without the `forms` of a state and of an observation, call the functions to find them."""
        self._functions = functions
        self._has_ties = True
        self._repeats: dict[int, bool] = {}
        if forms:
            self.state, self.observation = forms
        else:
            with fixed_globals():
                self._try_functions()
        self.angles = sorted(set(angles))
        if (last := max(angles, default=0)) >= self.d1:
            raise InputError(
                f"angles has {last}, but the state has {self.d1} coordinate(s), counted from 0"
            )
        # `from_particles` may add the previous state to the current one.
        owner = getattr(functions["log_density"], "__self__", None)
        self.reported = self.d1 // 2 if getattr(owner, "holds_previous_state", False) else self.d1
        if "observe" in functions:
            density = Density(
                "log_density and observe",
                lambda y, x, time: self.log_density(y, x, round(time)),
                lambda x, time, rng: self.observe(x, time, 1.0, rng),
            )
            self.densities = [density]

    def _try_functions(self) -> None:
        """Call each function. If one draws from the global generators, seed those from `rng`."""
        draws = self._probe()
        if self._first_to_differ(draws):
            self._functions = {
                name: function if name == "log_density" else FromGlobals(function)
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
            self.log_density(draws["observe"][0], moved, 1)
        self._has_ties = self.state.is_whole or len(np.unique(moved, axis=0)) < len(moved)

    def _probe(self) -> dict[str, Floats]:
        """Return a few draws from each function, after noting their forms."""
        rng = np.random.default_rng(0)  # fixed, so that a model is always or never refused
        self.state = form_of(self._call("initial", None, _PROBED, rng), _PROBED, "initial")
        draws = {"initial": self.initial(_PROBED, rng)}
        draws["transition"] = x = self.transition(draws["initial"], 1, rng)
        self.observation = None
        if "observe" in self._functions:
            drawn = self._call("observe", 1, self.state.from_rows(x), 1, rng)
            self.observation = form_of(drawn, _PROBED, "at step 1, observe")
            draws["observe"] = self.observe(x, 1, 1.0, rng)
        return draws

    def _first_to_differ(self, draws: dict[str, Floats]) -> str:
        """Return the name of a function that draws anew from the same `rng`, or "" if none does."""
        again = self._probe()
        return next((name for name in draws if not np.array_equal(draws[name], again[name])), "")

    def initial(self, n: int, rng: np.random.Generator) -> Floats:
        drawn = self._call("initial", None, _several(n), rng)
        return self.state.to_rows(drawn, _several(n), "initial")[:n]

    def transition(self, x: Floats, k: int, rng: np.random.Generator) -> Floats:
        states = self._states(x)
        moved = self._call("transition", k, states, k, rng)
        return self.state.to_rows(moved, len(states), f"at step {k}, transition")[: len(x)]

    def move(self, x: Floats, observed: Observations, k: int, rng: np.random.Generator) -> Floats:
        for step in range(round(observed.time_of(k - 1)), round(observed.time_of(k))):
            x = self.transition(x, step + 1, rng)
        return x

    def motion(self, observed: Observations) -> Motion:
        return _Steps(self)

    def observe(self, x: Floats, time: float, epsilon: float, rng: np.random.Generator) -> Floats:
        if self.observation is None:
            raise InputError(
                "the model has no observe, which simulating data needs: give it one, or use a "
                "real record"
            )
        k = round(time)
        states = self._states(x)
        drawn = self._call("observe", k, states, k, rng)
        return self.observation.to_rows(drawn, len(states), f"at step {k}, observe")[: len(x)]

    def log_density(self, y: Floats, x: Floats, k: int) -> Floats:
        (value,) = (self.observation or Form.of_size(len(y))).from_rows(y[None])
        states = self._states(x)
        returned = self._call("log_density", k, value, states, k)
        logs = numbers_in(returned, f"at step {k}, log_density")
        if logs.shape not in ((len(states),), (len(states), 1)):
            raise InputError(
                f"at step {k}, log_density returned the shape {logs.shape} for states of shape "
                f"{states.shape}, and should return one number for each: {(len(states),)}"
            )
        logs = logs.astype(float).reshape(-1)[: len(x)]
        if not (is_valid := logs < np.inf).all():
            at = int(is_valid.argmin())
            raise InputError(
                f"at step {k}, log_density is {logs[at]} at y = {value.tolist()}, "
                f"x = {states[at].tolist()}: where y is impossible it should be -inf"
            )
        return logs

    def log_weight(self, x: Floats, record: Record, step: int) -> Floats:
        return self.log_density(record.increments[step], x, round(record.time_of(step + 1)))

    def trajectory(self, seed: PathSeed) -> Trajectory:
        return _StepByStep(self, seed)

    def has_ties(self, time: float) -> bool:
        return not time or self._has_ties

    def has_repeated_floats(self, steps: int) -> bool:
        if steps not in self._repeats:
            with fixed_globals():
                self._repeats[steps] = not self.state.is_whole and any(self._repeats_at(steps))
        return self._repeats[steps]

    def _repeats_at(self, steps: int) -> Iterator[bool]:
        rng = np.random.default_rng(0)
        x = self.initial(_DRAWS, rng)
        for k in range(1, steps + 1):
            x = self.transition(x, k, rng)
            is_repeat = np.diff(np.sort(x, axis=0), axis=0) == 0
            yield bool((is_repeat.any(axis=0) & ~is_repeat.all(axis=0)).any())

    def check_record(self, observed: Observations) -> None:
        if observed.noise is not None or observed.has_partial_rows:
            raise InputError(
                f"{self.law_name} cannot take a row with its own noise, or one that lacks a sensor"
            )
        form = self.observation
        if form is None or form.holds(observed.increments):
            return
        for k, y in enumerate(observed.increments, 1):
            if not form.holds(y):
                raise InputError(
                    f"observe draws whole numbers, of the type {form.dtype}, but observation {k} "
                    f"is {', '.join(f'{value:g}' for value in y)}"
                )

    def _states(self, x: Floats) -> np.ndarray:
        """Return a copy for a function to use, or to change."""
        return self.state.from_rows(x if len(x) > 1 else x[[0, 0]])

    def _call(self, name: str, k: int | None, *arguments: Any) -> Any:
        subject = name if k is None else f"at step {k}, {name}"
        try:
            return self._functions[name](*arguments)
        except InputError as error:
            raise InputError(f"{subject}: {error}") from error
        except (Exception, SystemExit) as error:
            raise InputError(f"{subject} raised {error!r}") from from_users_call(error)


class _Steps(Motion):
    """Moves a cloud at whole times, and leaves it where it is between them."""

    def __init__(self, problem: FourFunctions) -> None:
        self._problem = problem
        self.now = 0.0

    def advance(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        if len(points):
            for k in range(count_steps(self.now, 1), count_steps(time, 1)):
                points[:] = self._problem.transition(points, k + 1, rng)
        self.now = time


class _StepByStep:
    """The trajectory of four functions."""

    def __init__(self, problem: FourFunctions, seed: PathSeed) -> None:
        self._problem = problem
        self._seed = seed

    @cached_property
    def _states(self) -> Floats:
        rng = np.random.default_rng(self._seed.keys[-1])
        path = [self._seed.start]
        for k in range(1, round(self._seed.horizon) + 1):
            path.append(self._problem.transition(path[-1], k, rng))
        return np.vstack(path)

    def signal(self, epsilon: float) -> Floats:
        return self._states.copy()

    def observations(self, epsilon: float, signal: Floats | None) -> Floats:
        problem = self._problem
        if signal is None:
            raise InputError(f"{problem.law_name} has no reference measure: use the physical one")
        rng = np.random.default_rng(self._seed.keys)
        return np.vstack([problem.observe(x[None], k, 1.0, rng) for k, x in enumerate(signal, 1)])


def _several(n: int) -> int:
    """Return n, or 2 for 1: SciPy's samplers drop an axis when asked for one draw."""
    return max(n, 2)
