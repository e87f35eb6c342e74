"""Any model as the four functions that a particle filter needs."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore, precise_form
from ratestudy.model.forms import Form
from ratestudy.model.law import ObservationLaw
from ratestudy.model.observations import Observations

_ROUNDING = 1e-10  # the most that an observation's distance from 0 may add to its log-density
_REMEMBERED = 1024  # observations, since every run on a data set asks about the same ones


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

    def __init__(self, model: ModelCore, observed: Observations) -> None:
        """`observed` says only when the observations are made, and with what noise."""
        self.horizon = observed.steps
        self._model = model
        self._law = model.law
        self._signal = model.signal
        self._state = model.state_form
        self._observed = observed
        self._as_record = lru_cache(_REMEMBERED)(self._make_record)

    def initial(self, n: int, rng: np.random.Generator) -> Floats:
        """Return n draws of X_0."""
        return self._state.from_rows(self._model.prior.sample(n, rng))

    def transition(self, x: ArrayLike, k: int, rng: np.random.Generator) -> Floats:
        """Return a draw of X_k for each X_{k-1} in `x`."""
        points = self._points(x, k, "transition")
        signal = self._signal
        time = self._observed.time_of(k - 1)
        gap = self._observed.time_of(k) - time
        if not (transitions := signal.transitions):
            motion = signal.motion(self._observed)
            motion.now = time
            motion.advance(points, time + gap, rng)
            return self._state.from_rows(points)
        for length, count in transitions.legs(gap, gap):
            for _ in range(count):
                points = transitions.step_from(points, length, time).sample(rng)
                time += length
        return self._state.from_rows(points)

    def log_density(self, y: ArrayLike, x: ArrayLike, k: int) -> Floats:
        """Return the log-density of Y_k = y at each state. A NaN in `y` is a missing value."""
        points = self._points(x, k, "log_density")
        record, log_divisor = self._as_record(tuple(np.ravel(y).astype(float).tolist()), k)
        if record.missing[0]:
            return np.zeros(len(points))
        return self._law_at(k).at(points).log_ratios(record, slice(1))[0] + log_divisor

    def observe(self, x: ArrayLike, k: int, rng: np.random.Generator) -> Floats:
        """Return a draw of Y_k for each X_k in `x`, with each sensor's usual noise."""
        points = self._points(x, k, "observe")
        epsilon = self._observed.epsilon
        brownian = math.sqrt(epsilon) * rng.standard_normal((len(points), self._model.d2))
        drawn = self._law_at(k).draw(epsilon, points, brownian, rng)
        return self._model.observation_form.from_rows(drawn)

    def _law_at(self, k: int) -> ObservationLaw:
        return self._law.at_time(self._observed.time_of(k))

    def _points(self, x: ArrayLike, k: int, caller: str) -> Floats:
        """Return a copy of the states with a row for each, after checking them and the step."""
        if not 1 <= k <= self.horizon:
            raise InputError(f"model.{caller} takes a step k from 1 to {self.horizon}, not {k}")
        form = self._state
        states = np.array(x, dtype=float, order="C")
        if not states.ndim or states.shape[1:] not in (form.shape, (form.size,)):
            raise InputError(
                f"model.{caller} takes states of shape {form.batch()}, not {states.shape}"
            )
        if not form.holds(states):
            raise InputError(f"model.{caller} takes states that are whole numbers")
        return states.reshape(len(states), -1)

    def _make_record(self, y: tuple[float, ...], k: int) -> tuple[Observations, float]:
        """Return one observation as a record, and what turns its log-ratio into a log-density."""
        if len(y) != self._model.d2:
            raise InputError(
                f"model.log_density takes one observation, of {self._model.d2} number(s), "
                f"not {len(y)}"
            )
        observed = self._observed
        noise = None if observed.noise is None else observed.noise[[k - 1]]
        record = Observations(observed.epsilon, [y], np.isnan([y]), noise=noise)
        record, _ = precise_form(self._model, record, _ROUNDING)
        return record, float(self._law.log_reference(record)[0])


def as_array(observed: Observations, form: Form) -> np.ndarray:
    """Return a read-only copy of a record, with an observation in each row. NaN is missing."""
    form = form._replace(dtype="float64") if observed.absent.any() else form
    values = form.from_rows(np.where(observed.absent, np.nan, observed.increments))
    values.flags.writeable = False
    return values
