"""Calling the four functions of a StateSpaceModel. Any fault is named, with its step."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, from_users_call
from ratestudy.model.forms import Form
from ratestudy.model.global_generators import fixed_globals, globals_put_back, seed_globals_from

_PROBED = 61  # states. No model is likely to have that dimension, so a transposed result shows
_LARGEST = 1e100  # squares of a state must stay inside a double
_SEEDING = threading.RLock()


@dataclass(frozen=True)
class FromGlobals:
    """A function that draws from the global generators, made to depend on its `rng` alone."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        with _SEEDING, globals_put_back():
            seed_globals_from(arguments[-1])
            return self.function(*arguments)


class OwnFunctions:
    """The user's four functions, checked, on rows of floats.

    Making it calls each of them, to find the shape and type of a state and of an observation.
    """

    state: Form
    observation: Form | None  # None if nothing draws observations
    has_ties: bool  # whether independent states can be equal

    def __init__(self, functions: dict[str, Callable[..., Any]]) -> None:
        self._functions = functions
        with fixed_globals():
            draws = self._probe()
            if self._first_to_differ(draws):
                self._functions = {
                    name: function if name == "log_density" else FromGlobals(function)
                    for name, function in functions.items()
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
        self.has_ties = self.state.is_whole or len(np.unique(moved, axis=0)) < len(moved)

    def _probe(self) -> dict[str, Floats]:
        """Return a few draws from each function, after noting their forms."""
        rng = np.random.default_rng(0)  # fixed, so that a model is always or never refused
        self.state = _form_of(self._call("initial", None, _PROBED, rng), "initial")
        draws = {"initial": self.initial(_PROBED, rng)}
        draws["transition"] = x = self.transition(draws["initial"], 1, rng)
        self.observation = None
        if "observe" in self._functions:
            drawn = self._call("observe", 1, self.state.from_rows(x), 1, rng)
            self.observation = _form_of(drawn, "at step 1, observe")
            draws["observe"] = self.observe(x, 1, rng)
        return draws

    def _first_to_differ(self, draws: dict[str, Floats]) -> str:
        """Return the name of a function that draws anew from the same `rng`, or "" if none does."""
        again = self._probe()
        return next((name for name in draws if not np.array_equal(draws[name], again[name])), "")

    def initial(self, n: int, rng: np.random.Generator) -> Floats:
        drawn = self._call("initial", None, _several(n), rng)
        return _as_rows(drawn, _several(n), self.state, "initial")[:n]

    def transition(self, x: Floats, k: int, rng: np.random.Generator) -> Floats:
        states = self._states(x)
        moved = self._call("transition", k, states, k, rng)
        return _as_rows(moved, len(states), self.state, f"at step {k}, transition")[: len(x)]

    def observe(self, x: Floats, k: int, rng: np.random.Generator) -> Floats:
        if self.observation is None:
            raise InputError(
                "the model has no observe, which simulating data needs: give it one, or use a "
                "real record"
            )
        states = self._states(x)
        drawn = self._call("observe", k, states, k, rng)
        return _as_rows(drawn, len(states), self.observation, f"at step {k}, observe")[: len(x)]

    def log_density(self, y: Floats, x: Floats, k: int) -> Floats:
        (value,) = (self.observation or Form.of_size(len(y))).from_rows(y[None])
        states = self._states(x)
        logs = self._call("log_density", k, value, states, k)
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

    def _states(self, x: Floats) -> np.ndarray:
        """Return a copy for a function to use, or to change."""
        return self.state.from_rows(x if len(x) > 1 else x[[0, 0]])

    def _call(self, name: str, k: int | None, *arguments: Any) -> np.ndarray:
        subject = name if k is None else f"at step {k}, {name}"
        try:
            returned = self._functions[name](*arguments)
            values = np.asarray(returned)
        except InputError as error:
            raise InputError(f"{subject}: {error}") from error
        except (Exception, SystemExit) as error:
            raise InputError(f"{subject} raised {error!r}") from from_users_call(error)
        if values.dtype.kind not in "biuf":
            found = "None" if returned is None else f"values of the type {values.dtype}"
            raise InputError(f"{subject} returned {found}, and should return an array of numbers")
        return values


def _several(n: int) -> int:
    """Return n, or 2 for 1: SciPy's samplers drop an axis when asked for one draw."""
    return max(n, 2)


def _form_of(drawn: np.ndarray, subject: str) -> Form:
    if drawn.shape[:1] != (_PROBED,) or not drawn.size:
        raise InputError(
            f"{subject} returned the shape {drawn.shape} for n = {_PROBED} draws, and should "
            "return a row for each: (n,), or (n, dimension)"
        )
    return Form(drawn.shape[1:], drawn.dtype.name)


def _as_rows(drawn: np.ndarray, n: int, form: Form, subject: str) -> Floats:
    if drawn.shape != (n, *form.shape):
        raise InputError(
            f"{subject} returned the shape {drawn.shape}, and should return {(n, *form.shape)}"
        )
    rows = drawn.astype(float, order="C").reshape(n, -1)
    if drawn.dtype.kind == "f" and not np.abs(rows).max() < _LARGEST:
        wrong = rows[~(np.abs(rows) < _LARGEST)][0]
        raise InputError(f"{subject} returned {wrong:g}, and should return finite numbers")
    if not form.holds(drawn):
        raise InputError(
            f"{subject} returned numbers that do not fit the type {form.dtype} of the first "
            "draws: make those floats too"
        )
    return rows
