"""A state-space model of the package `particles`, as four functions.

Theirs counts t from 0, and observes its first state. So their X_t is our X_(t+1), and our first
step draws from their initial law, wherever it starts.
"""

from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ratestudy.errors import InputError
from ratestudy.model.randomness import FromGlobals, fixed_globals

_PROBED = 8  # states
_PROBED_STEPS = 1024


def functions_of(theirs: Any, horizon: int) -> dict[str, Any]:
    """Return the four functions of a model from `particles`, by name.

    Its distributions draw from NumPy's global generator, which is therefore seeded for each call.
    """
    if isinstance(theirs, type):
        raise InputError(f"from_particles takes a model, not its class: {theirs.__name__}()")
    if lacking := [name for name in ("PX0", "PX", "PY") if not hasattr(theirs, name)]:
        raise InputError(
            f"from_particles takes a model with PX0, PX and PY, and this "
            f"{type(theirs).__name__} has no {lacking[0]}"
        )
    model = _WithPrevious(theirs) if _observes_previous(theirs, horizon) else _Shifted(theirs)
    return {
        "initial": FromGlobals(model.initial),
        "transition": FromGlobals(model.transition),
        "log_density": model.log_density,
        "observe": FromGlobals(model.observe),
    }


class _Withheld(NDArrayOperatorsMixin):
    """Stands for previous states that are not kept. Any use of their values is noted, and fails."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.ndim = len(shape)
        self.was_used = False

    def __len__(self) -> int:
        return self.shape[0]

    def _use(self, *arguments: Any, **options: Any) -> NoReturn:
        self.was_used = True
        raise InputError(
            "PY uses the previous state, which it did not within the horizon that from_particles "
            "was given: give that the record's length"
        )

    __array__ = __array_ufunc__ = __getitem__ = __getattr__ = _use


class _Shifted:
    """Their model, with its times moved on by one step."""

    def __init__(self, theirs: Any) -> None:
        self.theirs = theirs

    def initial(self, n: int, rng: np.random.Generator) -> Any:
        return self.theirs.PX0().rvs(size=n)

    def transition(self, x: Any, k: int, rng: np.random.Generator) -> Any:
        law = self.theirs.PX0() if k == 1 else self.theirs.PX(k - 1, x)
        return law.rvs(size=len(x))

    def log_density(self, y: Any, x: Any, k: int) -> Any:
        return self._observation_law(x, k).logpdf(y)

    def observe(self, x: Any, k: int, rng: np.random.Generator) -> Any:
        return self._observation_law(x, k).rvs(size=len(x))

    def _observation_law(self, x: Any, k: int) -> Any:
        if k == 0:
            raise InputError("a model from `particles` is first observed at step 1")
        previous, current = self._split(x)
        return self.theirs.PY(k - 1, None if k == 1 else previous, current)

    def _split(self, x: Any) -> tuple[Any, Any]:
        """Return the previous state and this one."""
        return _Withheld(x.shape), x


class _WithPrevious(_Shifted):
    """Their observation depends on the previous state too, so ours is the pair (X_t, X_(t-1))."""

    holds_previous_state = True

    def initial(self, n: int, rng: np.random.Generator) -> Any:
        x = super().initial(n, rng)
        return np.stack([x, x], axis=1)

    def transition(self, x: Any, k: int, rng: np.random.Generator) -> Any:
        return np.stack([super().transition(x[:, 0], k, rng), x[:, 0]], axis=1)

    def _split(self, x: Any) -> tuple[Any, Any]:
        return x[:, 1], x[:, 0]


def _observes_previous(theirs: Any, horizon: int) -> bool:
    """Whether their PY reads the values of the previous state, at any step."""
    # A fault of the model's own is named, with its step, when the model is first used.
    with fixed_globals(), np.errstate(all="ignore"), suppress(Exception):
        x = theirs.PX0().rvs(size=_PROBED)
        for t in range(1, min(max(horizon, 2), _PROBED_STEPS)):
            previous = _Withheld(x.shape)
            x = theirs.PX(t, x).rvs(size=_PROBED)
            try:
                law = theirs.PY(t, previous, x)
                law.logpdf(law.rvs(size=_PROBED)[0])
            except Exception:  # compiled code refuses the stand-in without reading it
                return True
            if previous.was_used:
                return True
    return False
