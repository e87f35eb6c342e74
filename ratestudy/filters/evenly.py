"""Draws that are spread evenly over a cloud, in any dimension."""

import math
from functools import lru_cache

import numpy as np

from ratestudy import kernels
from ratestudy.arrays import Floats, Integers
from ratestudy.model.core import ModelCore
from ratestudy.model.gaussian import square_root
from ratestudy.model.model import Model

_KEY_BITS = 62
_SPARE_BITS = 3  # on each axis, beyond those that give every particle a cell
_SOBOL_BITS = 52


def order_of(x: Floats) -> Integers:
    """Return the order of the rows of `x` along the line, or along a Hilbert curve."""
    if x.shape[1] == 1:
        return np.argsort(x[:, 0])
    columns = np.ascontiguousarray(x.T[:_KEY_BITS])
    dimension, n = columns.shape
    bits = min(math.ceil(math.log2(n) / dimension) + _SPARE_BITS, _KEY_BITS // dimension)
    offsets = columns - columns.mean(axis=1, keepdims=True)
    spreads = np.abs(offsets).mean(axis=1, keepdims=True)
    # The curve fills a cube, so each coordinate is squeezed into one about as a normal law's is.
    shares = (1 + np.tanh(offsets / (1.5 * spreads + 1e-300))) / 2
    cells = np.minimum(shares * 2**bits, 2**bits - 1).astype(np.int64)
    return np.argsort(kernels.sqmc.hilbert_keys(cells, bits))


def in_order(x: Floats, weights: Floats | None, rng: np.random.Generator) -> Floats:
    """Return the rows of `x` in order, and if they have weights, resampled by strata."""
    order = order_of(x)
    if weights is not None:
        order = order[_strata(weights[order], len(x), rng)]
    return x.take(order, axis=0)


def _strata(weights: Floats, n: int, rng: np.random.Generator) -> Integers:
    parents = np.empty(n + 1, dtype=np.int64)
    kernels.sqmc.fill_strata(weights, float(weights.sum()), rng.random(n + 1), parents)
    return parents[:-1]


def normals(n: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return n rows. Each is standard normal, and any run of them covers that law evenly."""
    if dimension == 1:
        values: Floats = np.empty(n)
        kernels.sqmc.fill_lattice(rng.random(), values)
    else:
        shifts = rng.integers(2**_SOBOL_BITS, size=dimension)
        values = ((_sobol(n, dimension) ^ shifts).ravel() + 0.5) / 2**_SOBOL_BITS
        kernels.sqmc.to_normal(values)
    return values.reshape(n, dimension)


@lru_cache(maxsize=2)
def _sobol(n: int, dimension: int) -> Integers:
    """Return Sobol's points as whole numbers. Scrambling them at each step would cost more than the
    step, so they are only shifted, digit by digit."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(dimension, scramble=False).random_base2(math.ceil(math.log2(n)))
    return (points[:n] * 2**_SOBOL_BITS).astype(np.int64)


def from_prior(model: ModelCore, n: int, rng: np.random.Generator) -> Floats:
    """Return n draws from the prior: evenly spread, unless it has a sampler of its own."""
    if not (isinstance(model, Model) and model.prior.built_in):
        return np.array(model.problem.initial(n, rng), dtype=float)
    prior = model.prior
    probabilities, means, _ = prior.parts()
    which = _strata(probabilities, n, rng)
    draws = normals(n, prior.d1, rng)
    for part, root in enumerate(square_root(prior.covariances())):
        draws[which == part] = means[part] + draws[which == part] @ root.T
    return draws
