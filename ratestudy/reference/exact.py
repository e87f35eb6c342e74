"""The branching filter's mean square error, exactly: E‖μⁿ_T - μ_T‖²_γ = V/n for every n.

The n ancestors found independent, unbiased families. Their second moment is the filter m on the
diagonal plus a signed measure D on pairs, which starts at -μ_0⊗μ_0, moves with the signal in both
coordinates, and at an observation becomes D·(1+ρ)⊗(1+ρ) + diagonal(m·(ρ + ρ² + ζ)).
Then V = K(0)·m(1) + ∬K(x - y) dD. One step costs a few products of matrices of the grid's size.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ratestudy.arrays import Complexes, Floats
from ratestudy.errors import InputError
from ratestudy.measures.matern import SobolevWeight
from ratestudy.measures.measure import to_scale
from ratestudy.measures.rule import NormRule
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, check_epsilon, count_steps
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import real_matrices, recursion_for
from ratestudy.reference.refinement import affordable_grid, refine

DEFAULT_TOLERANCE = 3e-4
_OVERSAMPLE = 4  # ζ has kinks, so its source is integrated on finer points than the rest


class Variances(NamedTuple):
    """n times the mean square error, in the norm and of the mass."""

    norm: float
    mass: float


def exact_mse(
    model: Model, observed: Observations | float, gamma: float, tolerance: float = DEFAULT_TOLERANCE
) -> float:
    """V = n·E‖μⁿ_T - μ_T‖²_γ for the branching filter, when d1 = 1, to a relative `tolerance`.

    Given `Observations`, the expectation is conditional on them. Given a number ε, it is over the
    observations too, under the reference measure.
    """
    return exact_variances(model, observed, gamma, tolerance).norm


def exact_variances(
    model: Model, observed: Observations | float, gamma: float, tolerance: float = DEFAULT_TOLERANCE
) -> Variances:
    if model.d1 != 1:
        raise InputError(f"the exact error is available for d1 = 1 only, not d1 = {model.d1}")
    weight = SobolevWeight(gamma, 1)
    if isinstance(observed, Observations):
        epsilon, steps = observed.epsilon, model.final_readout(observed).seen
    else:
        epsilon = check_epsilon(observed)
        steps = count_steps(model.horizon, epsilon)

    def solve(grid: Grid) -> Variances:
        pairs = _Pairs(model, grid, epsilon)
        with np.errstate(all="ignore"):
            if isinstance(observed, Observations):
                pairs.take_record(observed.increments)
            else:
                pairs.take_noise(steps)
            pairs.move(pairs.mover(max(model.horizon - steps * epsilon, 0.0)))
            return pairs.variances(weight)

    def difference(coarse: Variances, fine: Variances) -> float:
        return abs(coarse.norm - fine.norm) / abs(fine.norm or math.nan)

    def seconds(grid: Grid) -> float:
        return steps * step_seconds(grid)

    grid = exact_grid(model, gamma, tolerance)
    return refine(grid, solve, difference, tolerance, seconds, "the exact error").value


def exact_grid(model: Model, gamma: float, tolerance: float = DEFAULT_TOLERANCE) -> Grid:
    wanted = SobolevWeight(gamma, 1).radius(tolerance)
    # V is an average over all frequencies, and needs a far coarser grid than the worst of them.
    return affordable_grid(model, 10 * tolerance, model.horizon, wanted)


def step_seconds(grid: Grid) -> float:
    """A rough cost of one step. Grids whose pair matrix would not fit in memory never end."""
    size = grid.axes[0].count(half=False)
    return 2e-5 + 3e-10 * size**2 * grid.axes[0].size if size <= 4096 else math.inf


def mean_branching_variance(s: Floats) -> Floats:
    """Eζ under the reference measure, where 1 + ρ = exp(s·Z - s²/2) and s = |h|·√ε.

    ζ = (L - j)(j + 1 - L) where L = 1 + ρ is in [j, j + 1), so this sums lognormal partial moments.
    """
    s = np.maximum(s, 1e-150)[:, None]
    j = np.arange(min(math.ceil(math.exp(min(7 * s.max(), 9.0))) + 1, 2000))
    with np.errstate(divide="ignore"):
        edges = np.log(np.r_[j, len(j)]) / s + s / 2
    above = ndtr(-edges)
    m0, m1 = -np.diff(above), -np.diff(ndtr(s - edges))
    m2 = np.diff(ndtr(edges - 2 * s)) * np.exp(np.minimum(s**2, 700))
    # Beyond the last interval the fractional part of L is as good as uniform.
    return ((2 * j + 1) * m1 - m2 - j * (j + 1) * m0).sum(axis=1) + above[:, -1] / 6


class _Pairs:
    """m and D in real coordinates of the half spectrum, as exp(log_scale)·m and its square·D."""

    def __init__(self, model: Model, grid: Grid, epsilon: float) -> None:
        self._recursion, self._grid, self._epsilon = recursion_for(model, grid), grid, epsilon
        axis = grid.axes[0]
        self._coarse, self._fine = real_matrices(axis), real_matrices(axis, _OVERSAMPLE)
        self._cell = axis.step / _OVERSAMPLE
        self._h = self._recursion.h.T
        self._fine_h = model.h(axis.origin + axis.offsets(_OVERSAMPLE)[:, None])
        self.mover = self._recursion.mover
        self._m = self._recursion.start.copy().view(float)
        self._pairs = -np.outer(self._m, self._m)
        self._log_scale = 0.0

    def move(self, factor: Complexes) -> None:
        self._m.view(complex)[:] *= factor
        self._pairs.view(complex)[:] *= factor
        self._pairs = np.ascontiguousarray(self._pairs.T)
        self._pairs.view(complex)[:] *= factor

    def take_record(self, increments: Floats) -> None:
        (to_density, to_spectrum), move = self._coarse, self.mover(self._epsilon)
        kept = 0.0 if self._grid.periodic else 1.0
        cost, fine_cost = (self._epsilon / 2 * (h * h).sum(axis=1) for h in (self._h, self._fine_h))
        for dy in increments:
            self.move(move)
            rho = np.expm1(self._fine_h @ dy - fine_cost)
            xi = np.where(rho < 0, rho, rho - np.floor(rho))
            source = self._diagonal(rho + rho**2 + np.abs(xi) - xi**2)
            weigh = to_spectrum * (np.exp(self._h @ dy - cost) - kept)
            self._m = kept * self._m + weigh @ (to_density @ self._m)
            for _ in range(2):
                self._pairs = (kept * self._pairs + weigh @ (to_density @ self._pairs)).T
            mass = self._m[0]
            self._m /= mass
            self._pairs = (
                np.add(self._pairs, source * np.exp(-self._log_scale), order="C") / mass**2
            )
            self._log_scale += np.log(mass)

    def take_noise(self, steps: int) -> None:
        (to_density, to_spectrum), move = self._coarse, self.mover(self._epsilon)
        coupling = np.expm1(self._epsilon * self._h @ self._h.T)
        s2 = self._epsilon * (self._fine_h**2).sum(axis=1)
        rate = np.expm1(s2) + mean_branching_variance(np.sqrt(s2))
        for _ in range(steps):
            self.move(move)
            in_space = to_density @ self._pairs @ to_density.T
            self._pairs += to_spectrum @ (in_space * coupling) @ to_spectrum.T
            self._pairs += self._diagonal(rate)

    def _diagonal(self, rate: Floats) -> Floats:
        to_density, to_spectrum = self._fine
        return (to_spectrum * (rate * (to_density @ self._m) / self._cell)) @ to_spectrum.T

    def variances(self, weight: SobolevWeight) -> Variances:
        if not np.isfinite(self._log_scale):
            return Variances(math.nan, math.nan)
        grid = self._grid
        rule = NormRule.build(weight.gamma, np.ptp(grid.box, axis=0), not grid.periodic)
        units = np.eye(len(self._m)).view(complex)
        read = np.array([self._recursion.measure(u, 0).shape_on_lattice(rule.axes) for u in units])
        scale = to_scale(2 * self._log_scale)
        by_frequency = math.sqrt(scale) + scale * (read.conj() * (self._pairs @ read)).sum(0).real
        return Variances(float(by_frequency @ rule.weights), float(by_frequency[0]))
