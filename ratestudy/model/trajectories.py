"""The path of a built-in signal and of its noise, which is the same at whatever ε it is read."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from ratestudy import kernels
from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.gaussian import square_root
from ratestudy.model.observations import Observations, count_steps
from ratestudy.model.problem import PathSeed
from ratestudy.model.signal_protocol import Signal, Transitions

# Takes the states or None, ε, increments of Brownian motion and a generator.
Draw = Callable[[Floats | None, float, Floats, np.random.Generator], Floats]

_BASE_STEPS = 2**16
_BLOCK = 1024  # moves drawn at once, since a draw's values depend on how many are made with it
_FEW_TIMES = 257  # up to which NumPy draws a path about as fast as the kernels do
_ANY_SPAN = 2.0**25  # no horizon is longer, and times are still resolved to 2^-27


def _span(horizon: float) -> float:
    """Return the power of two that covers the horizon, on which Brownian paths are built."""
    return 2.0 ** math.ceil(math.log2(horizon))


def _divisors(epsilon: float, steps: Sequence[float]) -> Floats:
    """Return those of `steps` of which ε is a multiple."""
    ratios = epsilon / np.array(steps)
    return np.array(steps)[np.abs(ratios - np.rint(ratios)) <= 1e-13 * ratios]


def _chain_of(signal: Signal) -> Transitions | None:
    """Return the signal's transitions, if it is Euler's chain."""
    return signal.transitions if signal.time_step else None


def signal_mesh(
    signal: Signal, horizon: float, epsilons: Iterable[float], any_horizon: bool
) -> tuple[float, ...]:
    """Return the spacings at whose multiples the signal is drawn.

    Brownian paths, and chains that they drive, can be filled in afterwards, and so need none. Where
    the kernels make it cheap, a fixed fine spacing is included, so that most dyadic ladders share
    their paths. That spacing follows the horizon, so it is left out for `any_horizon`.
    """
    if signal.brownian_axes is not None or _chain_of(signal):
        return ()
    base = [_span(horizon) / _BASE_STEPS] if signal.kernel_law and not any_horizon else []
    mesh: list[float] = []
    for epsilon in sorted({*base, *epsilons}):
        if not len(_divisors(epsilon, mesh)):
            mesh.append(epsilon)
    return tuple(mesh)


class SignalPath:
    """The trajectory of a model of built-in parts."""

    def __init__(self, signal: Signal, draw: Draw, seed: PathSeed) -> None:
        self._signal = signal
        self._draw = draw
        self._seed = seed
        self._start = seed.start
        self._noise_keys = seed.keys[: -signal.d1 - 1]
        self._signal_keys = seed.keys[-signal.d1 - 1 : -1]
        self._span = _ANY_SPAN if seed.any_horizon else _span(seed.horizon)
        self._mesh = signal_mesh(signal, seed.horizon, seed.epsilons, seed.any_horizon)

    def signal(self, epsilon: float) -> Floats:
        times = self._times(epsilon)
        if (axes := self._signal.brownian_axes) is not None:
            return self._start + self._brownian(self._signal_keys[: len(axes)], times) @ axes
        if chain := _chain_of(self._signal):
            return self._walk(chain.for_spacing(epsilon), len(times) - 1, epsilon)
        finer = next(iter(_divisors(epsilon, self._mesh)), None)
        if finer is None:
            raise InputError(f"this path was not drawn for epsilon = {epsilon}")
        mesh, values = self._on_mesh
        wanted = np.arange(len(times)) * np.rint(epsilon / finer) * finer
        return values[np.minimum(np.searchsorted(mesh, wanted), len(mesh) - 1)]

    def observations(self, epsilon: float, signal: Floats | None) -> Observations:
        noise = self._brownian(self._noise_keys, self._times(epsilon))
        rng = np.random.default_rng(self._seed.keys)
        return Observations(epsilon, self._draw(signal, epsilon, np.diff(noise, axis=0), rng))

    def _times(self, epsilon: float) -> Floats:
        return np.arange(count_steps(self._seed.horizon, epsilon) + 1) * float(epsilon)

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
        brownian = self._brownian(self._signal_keys, times)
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
    def _on_mesh(self) -> tuple[Floats, Floats]:
        """The times at which a signal with jumps or a linear drift is drawn, and its values
        there."""
        mesh = np.unique(np.concatenate([self._times(step) for step in self._mesh]))
        rng = np.random.default_rng(self._seed.keys[-1])
        signal = self._signal
        steps = np.diff(mesh, prepend=0.0)
        if signal.transitions and signal.kernel_law:
            return mesh, _linear_path(signal.transitions, self._start, steps[1:], rng)
        if signal.kernel_law:
            size = _BLOCK if self._seed.any_horizon else len(steps)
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
