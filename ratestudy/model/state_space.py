"""Any state-space model, as four functions of the user's own."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import ScalarAsList, whole
from ratestudy.model.four_functions import FourFunctions
from ratestudy.model.observations import MAX_STEPS, Observations
from ratestudy.model.problem import Motion

FUNCTIONS = ("initial", "transition", "log_density", "observe", "statistic")
_MOST_COORDINATES = 10**6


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
        states in that shape and type, which may be whole numbers. With `statistic`, they may also
        be a dict of such arrays, or a record array.
    transition : callable
        `transition(x, k, rng)` returns a draw of X_k for each X_(k-1) in `x`. If it has a parameter
        `past`, that gets the observations before step k.
    log_density : callable
        `log_density(y, x, k)` returns the log-density of Y_k = y at each state. It may be -inf.
    observe : callable, optional
        `observe(x, k, rng)` returns a draw of Y_k for each state. Only simulation needs it. A draw
        is anything that `log_density` takes: it may hold NaN, or in a list be of any length.
    angles : sequence of int, optional
        The coordinates, counted from 0, that are angles in radians. Their mean is the circular one,
        their deviation is the RMS of the shortest turn from it, and their errors are wrapped.
    statistic : callable, optional
        `statistic(x)` returns what a filter estimates the mean of, in the shape (n,) or (n, d1). By
        default it is the state. Errors, clouds and `angles` are all of this.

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
    statistic: Callable[..., Any] | None = None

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
        from ratestudy.model.from_particles import functions_of

        return StateSpaceModel(horizon=horizon, **functions_of(model, horizon))

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """Those that are given, by name."""
        given = {name: getattr(self, name) for name in FUNCTIONS}
        return {name: function for name, function in given.items() if function is not None}

    def _make_problem(self) -> FourFunctions:
        return FourFunctions(self.functions, self.angles)

    @property
    def prior(self) -> "_Prior":
        """The law of X_0, for a filter with a time loop of its own."""
        return _Prior(self.problem.initial)

    @property
    def signal(self) -> "_Signal":
        """The steps, for a filter with a time loop of its own."""
        return _Signal(self.problem.motion)

    @property
    def d1(self) -> int:
        return self.problem.d1

    @property
    def d2(self) -> int:
        form = self.problem.observation
        return form.size if form else vars(self).get("_columns", 1)

    def for_columns(self, columns: int) -> Self:
        copy = self.model_copy()
        vars(copy)["_columns"] = columns
        return copy


class _Prior(NamedTuple):
    sample: Callable[[int, np.random.Generator], Floats]


class _Signal(NamedTuple):
    motion: Callable[[Observations], Motion]

    def move(self, points: Floats, dt: float | Floats, rng: np.random.Generator) -> None:
        raise InputError(
            "the transition of a StateSpaceModel needs the step, which move() does not say: use "
            "model.signal.motion(observed).advance(points, time, rng)"
        )
