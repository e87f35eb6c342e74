"""Any state-space model, as four functions of the user's own."""

from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import InstanceOf

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import ScalarAsList, whole
from ratestudy.model.forms import Form
from ratestudy.model.from_particles import functions_of, holds_previous_state
from ratestudy.model.law import ObservationLaw
from ratestudy.model.observations import MAX_STEPS, Observations, Readout, count_steps
from ratestudy.model.own_functions import OwnFunctions
from ratestudy.model.signal_protocol import Motion, Signal

FUNCTIONS = ("initial", "transition", "log_density", "observe")
_MOST_COORDINATES = 10**6
_DRAWS = 1024


class StateSpaceModel(ModelCore):
    """A model in discrete time and any dimension, given by four functions on NumPy arrays.

    X_0 is not observed. Each step k = 1, 2, ... moves the state, and then observes it. There is no
    exact filter, so the reference is a large particle filter, or a function of your own.

    Parameters
    ----------
    horizon : int
        The number of steps.
    initial : callable
        `initial(n, rng)` returns n draws of X_0, of shape (n,) or (n, d1). The other functions get
        states in that shape and type, which may be whole numbers.
    transition : callable
        `transition(x, k, rng)` returns a draw of X_k for each X_(k-1) in `x`.
    log_density : callable
        `log_density(y, x, k)` returns the log-density of Y_k = y at each state. It may be -inf.
    observe : callable, optional
        `observe(x, k, rng)` returns a draw of Y_k for each state. Only simulation needs it.
    angles : sequence of int, optional
        The coordinates, counted from 0, that are angles in radians. Their mean is the circular one,
        their deviation is the RMS of the shortest turn from it, and their errors are wrapped.

    Examples
    --------
    >>> walk = ratestudy.StateSpaceModel(
    ...     horizon=20,
    ...     initial=lambda n, rng: rng.integers(5, 10, n),
    ...     transition=lambda x, k, rng: np.maximum(x + rng.integers(-1, 2, len(x)), 1),
    ...     log_density=lambda y, x, k: -np.log(x) - y / x,
    ...     observe=lambda x, k, rng: rng.exponential(x),
    ... )
    >>> walk.d1, walk.d2
    (1, 1)
    """

    horizon: Annotated[int, whole(1, MAX_STEPS)]
    initial: Callable[..., Any]
    transition: Callable[..., Any]
    log_density: Callable[..., Any]
    observe: Callable[..., Any] | None = None
    angles: Annotated[tuple[Annotated[int, whole(0, _MOST_COORDINATES)], ...], ScalarAsList] = ()

    @staticmethod
    def from_particles(model: Any, horizon: int) -> "StateSpaceModel":
        """Take a model of the package `particles`, which has the methods PX0, PX and PY.

        Their X_0 is observed, so it is step 1 here. If PY uses the previous state, the state here
        is the pair of the current one and that, and a filter may report just the current one.

        Parameters
        ----------
        model : particles.state_space_models.StateSpaceModel
        horizon : int
            The number of observations.

        Returns
        -------
        StateSpaceModel
        """
        return StateSpaceModel(horizon=horizon, **functions_of(model, horizon))

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """Those of the four that are given, by name."""
        given = {name: getattr(self, name) for name in FUNCTIONS}
        return {name: function for name, function in given.items() if function is not None}

    @property
    def checked(self) -> OwnFunctions:
        """The checked functions. They are made late, since one may need what is defined later."""
        functions = self.functions
        tried, own = vars(self).get("_tried", (None, None))
        if tried != functions:  # a copy may have been given others
            own = OwnFunctions(functions)
            if (last := max(self.angles, default=0)) >= (size := own.state.size):
                raise InputError(
                    f"angles has {last}, but the state has {size} coordinate(s), counted from 0"
                )
            vars(self)["_tried"] = functions, own
        return own

    def try_functions(self) -> None:
        """Call each function once, and raise InputError if one is faulty. Any use does so too."""
        self.prior.sample(2, np.random.default_rng(0))

    @property
    def prior(self) -> "_Start":
        return _Start(self.checked)

    @property
    def signal(self) -> Signal:
        return _Chain(model=self)

    @property
    def law(self) -> ObservationLaw:
        return _Density(self)

    @property
    def d1(self) -> int:
        return self.state_form.size

    @property
    def d2(self) -> int:
        return self.observation_form.size

    @property
    def required_coordinates(self) -> int:
        return self.d1 // 2 if holds_previous_state(self.log_density) else self.d1

    @property
    def state_form(self) -> Form:
        return self.checked.state

    @property
    def observation_form(self) -> Form:
        return self.checked.observation or Form.of_size(vars(self).get("_columns", 1))

    @property
    def angular(self) -> list[int]:
        return sorted(set(self.angles))

    def for_columns(self, columns: int) -> Self:
        copy = self.model_copy()
        vars(copy)["_columns"] = columns
        return copy

    def has_ties(self, time: float) -> bool:
        return not time or self.checked.has_ties

    def final_readout(self, observed: Observations) -> Readout:
        return ModelCore.final_readout(self.for_columns(observed.increments.shape[1]), observed)


def has_repeated_floats(model: ModelCore) -> bool:
    """Whether a state that is held in floats may be discrete: whether, at any step, a coordinate of
    independent draws takes several values, and some of them twice."""
    if not isinstance(model, StateSpaceModel) or model.state_form.is_whole:
        return False
    rng = np.random.default_rng(0)
    x = model.checked.initial(_DRAWS, rng)
    for k in range(1, round(model.horizon) + 1):
        x = model.checked.transition(x, k, rng)
        is_repeat = np.diff(np.sort(x, axis=0), axis=0) == 0
        if (is_repeat.any(axis=0) & ~is_repeat.all(axis=0)).any():
            return True
    return False


class _Start:
    """The user's `initial` as a prior."""

    def __init__(self, functions: OwnFunctions) -> None:
        self.sample = functions.initial


class _Chain(Signal):
    """The user's `transition` as a signal."""

    model: InstanceOf[StateSpaceModel]

    @property
    def d1(self) -> int:
        return self.model.d1

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def time_step(self) -> float:
        return 1.0

    def move(self, points: Floats, dt: float | Floats, rng: np.random.Generator) -> None:
        raise InputError(
            "the transition of a StateSpaceModel needs the step, which move() does not say: use "
            "model.signal.motion(observed).advance(points, time, rng)"
        )

    def motion(self, observed: Observations) -> Motion:
        return _Steps(self.model.checked)


class _Steps(Motion):
    """Moves a cloud at whole times, and leaves it where it is between them."""

    def __init__(self, functions: OwnFunctions) -> None:
        self._functions = functions
        self.now = 0.0

    def advance(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        if len(points):
            for k in range(count_steps(self.now, 1), count_steps(time, 1)):
                points[:] = self._functions.transition(points, k + 1, rng)
        self.now = time


class _Density(ObservationLaw):
    """The user's `log_density` as a law. With no pure noise to divide by, it is the weight."""

    depends_on_time = True
    has_pure_noise = False

    def __init__(self, model: StateSpaceModel, step: int | None = None) -> None:
        self._model = model
        self._step = step

    def __str__(self) -> str:
        return "a StateSpaceModel"

    @property
    def own_density(self) -> str:
        return "log_density"

    @cached_property
    def _functions(self) -> OwnFunctions:
        """The model's functions, fetched late, since a stored model has a law but no functions."""
        return self._model.checked

    def at_time(self, time: float) -> ObservationLaw:
        return _Density(self._model, round(time))

    def log_ratio(self, x: Floats, observed: Observations, step: int) -> Floats:
        if observed.missing[step]:
            return np.zeros(len(x))
        k = round(observed.time_of(step + 1)) if self._step is None else self._step
        return self._functions.log_density(observed.increments[step], x, k)

    def log_reference(self, observed: Observations) -> Floats:
        return np.zeros(observed.steps)

    def draw(
        self, epsilon: float, signal: Floats | None, brownian: Floats, rng: np.random.Generator
    ) -> Floats:
        if signal is None:
            raise InputError(f"{self} has no reference measure: use the physical one")
        if self._step is not None:
            return self._functions.observe(signal, self._step, rng)
        return np.vstack(
            [self._functions.observe(x[None], k, rng) for k, x in enumerate(signal, 1)]
        )

    def check(self, observed: Observations) -> None:
        super().check(observed)
        form = self._model.observation_form
        if form.holds(observed.increments):
            return
        for k, y in enumerate(observed.increments, 1):
            if not form.holds(y):
                raise InputError(
                    f"observe draws whole numbers, of the type {form.dtype}, but observation {k} "
                    f"is {', '.join(f'{value:g}' for value in y)}"
                )
