"""One signal and noise path, observed at any ε."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.brownian import brownian_values
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, check_epsilon, count_steps

MEASURES = ("physical", "reference")
_BASE_STEPS = 2**16


def _span(model: Model) -> float:
    return 2.0 ** math.ceil(math.log2(model.horizon))


def _is_multiple(coarse: float, fine: float) -> bool:
    return math.isclose(coarse / fine, round(coarse / fine), rel_tol=1e-13)


def signal_mesh(model: Model, epsilons: Iterable[float]) -> tuple[float, ...]:
    """The spacings whose multiples are the times at which a jump signal is drawn.

    Stable paths cannot be filled in afterwards, as Brownian ones can. A fixed fine spacing is
    always included, so that most dyadic ladders share one mesh, and so the same paths.
    """
    if model.signal.alpha == 2:
        return ()
    mesh: list[float] = []
    for epsilon in sorted({_span(model) / _BASE_STEPS, *epsilons}):
        if not any(_is_multiple(epsilon, finer) for finer in mesh):
            mesh.append(epsilon)
    return tuple(mesh)


class SamplePath:
    """A draw of the signal X and the noise V. `epsilons` lists the spacings it will be read at."""

    def __init__(self, model: Model, epsilons: Iterable[float], rng: np.random.Generator) -> None:
        self._model = model
        self._mesh = signal_mesh(model, map(check_epsilon, epsilons))
        self._keys = rng.integers(2**64, size=model.d2 + model.d1 + 1, dtype=np.uint64)
        self._start = model.prior.sample(1, rng)

    def signal(self, epsilon: float) -> Floats:
        """X at 0, ε, 2ε, ..., of shape (steps + 1, d1)."""
        model, times = self._model, self._times(epsilon)
        if model.signal.alpha == 2:
            axes = model.signal.law[1]
            return self._start + self._brownian(self._keys[model.d2 :][: len(axes)], times) @ axes
        finer = next((step for step in self._mesh if _is_multiple(epsilon, step)), None)
        if finer is None:
            raise InputError(f"this path was not drawn for epsilon = {epsilon}")
        mesh, values = self._jumps
        wanted = np.arange(len(times)) * round(epsilon / finer) * finer
        return values[np.minimum(np.searchsorted(mesh, wanted), len(mesh) - 1)]

    def observe(self, epsilon: float, measure: str = "physical") -> Observations:
        """ΔY_k = ε·h(X_kε) + ΔV_k, or the noise alone under the reference measure."""
        if measure not in MEASURES:
            raise InputError(f"measure must be one of {', '.join(MEASURES)}, not {measure!r}")
        noise = self._brownian(self._keys[: self._model.d2], self._times(epsilon))
        increments = np.diff(noise, axis=0)
        if measure == "physical" and len(increments):
            increments += epsilon * self._model.h(self.signal(epsilon)[1:])
        return Observations(epsilon, increments)

    def _times(self, epsilon: float) -> Floats:
        return np.arange(count_steps(self._model.horizon, epsilon) + 1) * float(epsilon)

    def _brownian(self, keys: np.ndarray, times: Floats) -> Floats:
        values = np.empty((len(keys), len(times)))
        for key, row in zip(keys, values, strict=True):
            brownian_values(key, _span(self._model), times, row)
        return values.T

    @cached_property
    def _jumps(self) -> tuple[Floats, Floats]:
        mesh = np.unique(np.concatenate([self._times(step) for step in self._mesh]))
        rng = np.random.default_rng(self._keys[-1])
        moves = self._model.signal.sample(np.diff(mesh, prepend=0.0), len(mesh), rng)
        return mesh, self._start + np.cumsum(moves, axis=0)
