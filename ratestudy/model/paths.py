"""One signal and noise path, observed at any ε."""

import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import cast

import numpy as np

from ratestudy import kernels
from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.gaussian import square_root
from ratestudy.model.global_generators import globals_for
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, check_epsilon, count_steps
from ratestudy.model.signal_protocol import Transitions

PHYSICAL, REFERENCE = "physical", "reference"
MEASURES = (PHYSICAL, REFERENCE)
_BASE_STEPS = 2**16
_BLOCK = 1024  # moves drawn at once, since a draw's values depend on how many are made with it
_FEW_TIMES = 257  # up to which NumPy draws a path about as fast as the kernels do
_ANY_SPAN = 2.0**25  # no horizon is longer, and times are still resolved to 2^-27
_OF_START, _OF_SIGNAL, _OF_OBSERVATIONS = range(3)


def check_measure(measure: str) -> str:
    if measure not in MEASURES:
        raise InputError(f"measure must be one of {', '.join(MEASURES)}, not {measure!r}")
    return measure


def _span(model: ModelCore) -> float:
    """Return the power of two that covers the horizon, on which Brownian paths are built."""
    return 2.0 ** math.ceil(math.log2(model.horizon))


def _divisors(epsilon: float, steps: Sequence[float]) -> Floats:
    """Return those of `steps` of which ε is a multiple."""
    ratios = epsilon / np.array(steps)
    return np.array(steps)[np.abs(ratios - np.rint(ratios)) <= 1e-13 * ratios]


def _chain_of(model: ModelCore) -> Transitions | None:
    """Return the signal's transitions, if it is Euler's chain."""
    return model.signal.transitions if model.signal.time_step else None


def signal_mesh(
    model: ModelCore, epsilons: Iterable[float], any_horizon: bool = False
) -> tuple[float, ...]:
    """Return the spacings at whose multiples the signal is drawn.

    Brownian paths, and chains that they drive, can be filled in afterwards, and so need none. Where
    the kernels make it cheap, a fixed fine spacing is included, so that most dyadic ladders share
    their paths. That spacing follows the horizon, so it is left out for `any_horizon`.
    """
    if not isinstance(model, Model) or model.signal.brownian_axes is not None or _chain_of(model):
        return ()
    base = [_span(model) / _BASE_STEPS] if model.signal.kernel_law and not any_horizon else []
    mesh: list[float] = []
    for epsilon in sorted({*base, *epsilons}):
        if not len(_divisors(epsilon, mesh)):
            mesh.append(epsilon)
    return tuple(mesh)


class SamplePath:
    """One draw of the signal X and the noise V, which can be observed at several ε.

    Parameters
    ----------
    model : Model or StateSpaceModel
    epsilons : iterable of float
        The spacings at which it will be read.
    rng : numpy.random.Generator
    any_horizon : bool, default False
        Draw it so that a longer horizon only continues the same path.

    Examples
    --------
    >>> path = ratestudy.SamplePath(model, [1 / 4, 1 / 16], np.random.default_rng(0))
    >>> path.observe(1 / 4).steps, path.signal(1 / 16).shape
    (4, (17, 1))
    """

    def __init__(
        self,
        model: ModelCore,
        epsilons: Iterable[float],
        rng: np.random.Generator,
        any_horizon: bool = False,
    ) -> None:
        self._model = model
        self._any_horizon = any_horizon
        self._span = _ANY_SPAN if any_horizon else _span(model)
        self._law = model.law
        self._mesh = signal_mesh(model, map(check_epsilon, epsilons), any_horizon)
        self._keys = rng.integers(2**64, size=model.d2 + model.d1 + 1, dtype=np.uint64)
        with self._seeded(_OF_START):
            self._start = model.prior.sample(1, rng)

    def signal(self, epsilon: float) -> Floats:
        """X at 0, ε, 2ε, ..., of shape (steps + 1, d1)."""
        with self._seeded(_OF_SIGNAL):
            return self._signal(epsilon)

    def _seeded(self, purpose: int) -> AbstractContextManager[None]:
        """Make a path depend on its keys alone, even if the user's samplers ignore `rng`."""
        return globals_for(self._model, np.random.default_rng([purpose, *self._keys]))

    def _signal(self, epsilon: float) -> Floats:
        model = self._model
        times = self._times(epsilon)
        if not isinstance(model, Model):
            return self._step_by_step.copy()
        if (axes := model.signal.brownian_axes) is not None:
            return self._start + self._brownian(self._keys[model.d2 :][: len(axes)], times) @ axes
        if chain := _chain_of(model):
            return self._walk(chain.for_spacing(epsilon), len(times) - 1, epsilon)
        finer = next(iter(_divisors(epsilon, self._mesh)), None)
        if finer is None:
            raise InputError(f"this path was not drawn for epsilon = {epsilon}")
        mesh, values = self._on_mesh
        wanted = np.arange(len(times)) * np.rint(epsilon / finer) * finer
        return values[np.minimum(np.searchsorted(mesh, wanted), len(mesh) - 1)]

    def observe(self, epsilon: float, measure: str = "physical") -> Observations:
        """Return the observations of X, or pure noise under the reference measure."""
        check_measure(measure)
        noise = self._brownian(self._keys[: self._model.d2], self._times(epsilon))
        rng = np.random.default_rng(self._keys)
        is_seen = measure == PHYSICAL and len(noise) > 1
        signal = self.signal(epsilon)[1:] if is_seen else None
        with self._seeded(_OF_OBSERVATIONS):
            drawn = self._law.draw(epsilon, signal, np.diff(noise, axis=0), rng)
        return Observations(epsilon, drawn)

    def _times(self, epsilon: float) -> Floats:
        self._model.check_spacing(epsilon)
        return np.arange(count_steps(self._model.horizon, epsilon) + 1) * float(epsilon)

    def _brownian(self, keys: np.ndarray, times: Floats) -> Floats:
        if len(times) <= _FEW_TIMES:
            return kernels.variates.few_brownian_values(keys, self._span, times)
        values = np.empty((len(keys), len(times)))
        for key, row in zip(keys, values, strict=True):
            kernels.variates.brownian_values(key, self._span, times, row)
        return values.T

    def _walk(self, chain: Transitions, steps: int, epsilon: float) -> Floats:
        """Return Euler's chain at the multiples of ε.

        Its step depends on ε, but one Brownian path drives it at every ε.
        """
        each = int(chain.steps_in(epsilon))
        step = chain.max_step
        times = np.arange(steps * each + 1) * step
        brownian = self._brownian(self._keys[self._model.d2 : -1], times)
        noise = np.diff(brownian @ chain.noise_matrix.T, axis=0)
        path = np.ascontiguousarray(np.vstack([self._start, noise]))
        if chain.is_linear and len(times) <= _FEW_TIMES:
            matrix, shift, _ = chain.transition(step)
            with np.errstate(over="ignore", invalid="ignore"):
                for k in range(1, len(path)):
                    path[k] += matrix.dot(path[k - 1]) + shift
        elif stride := chain.stride(step):
            kernels.motion.walk_chain(stride.field, step, path)
        else:
            for k, normals in enumerate(np.diff(brownian, axis=0) / math.sqrt(step)):
                path[k + 1] = chain.step_from(path[k : k + 1], step, k * step).given(normals[None])
                chain.check(path[k + 1])
        chain.check(path)
        return path[::each]

    @cached_property
    def _step_by_step(self) -> Floats:
        """The path of a model that offers nothing but its four functions."""
        rng = np.random.default_rng(self._keys[-1])
        motion = self._model.signal.motion(Observations(1, []))
        x = self._start.copy()
        path = []
        for time in self._times(1).tolist():
            motion.advance(x, time, rng)
            path.append(x[0].copy())
        return np.array(path)

    @cached_property
    def _on_mesh(self) -> tuple[Floats, Floats]:
        """The times at which a signal with jumps or a linear drift is drawn, and its values
        there."""
        mesh = np.unique(np.concatenate([self._times(step) for step in self._mesh]))
        rng = np.random.default_rng(self._keys[-1])
        signal = cast(Model, self._model).signal
        steps = np.diff(mesh, prepend=0.0)
        if signal.transitions and signal.kernel_law:
            return mesh, _linear_path(signal.transitions, self._start, steps[1:], rng)
        if signal.kernel_law:
            size = _BLOCK if self._any_horizon else len(steps)
            blocks = np.pad(steps, (0, -len(steps) % size)).reshape(-1, size)
            moves = np.vstack([signal.sample(block, size, rng) for block in blocks])
            return mesh, self._start + np.cumsum(moves[: len(steps)], axis=0)
        # A move of the user's own may depend on where it starts.
        x = np.array(self._start, dtype=float)
        values = np.empty((len(mesh), signal.d1))
        for k, step in enumerate(steps):
            signal.move(x, float(step), rng)
            values[k] = x[0]
        return mesh, values


def _linear_path(
    signal: Transitions, start: Floats, steps: Floats, rng: np.random.Generator
) -> Floats:
    """Return the path of a signal with a linear drift, after each of the durations `steps`."""
    if not len(steps):
        return start
    durations, which = np.unique(steps, return_inverse=True)
    moves = signal.transition(durations)
    normals = rng.standard_normal((len(steps), start.shape[1]))
    noise = np.einsum("kij,kj->ki", square_root(moves.covariance)[which], normals)
    path = np.vstack([start, moves.shift[which] + noise])
    kernels.motion.walk_linearly(np.ascontiguousarray(moves.matrix), which, path)
    signal.check(path)
    return path
