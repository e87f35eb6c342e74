"""Normal laws, and the exact transitions of a linear drift."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ratestudy import kernels
from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.kernels.arguments import BATCH, LANES, Law, LinearLaw, Stream

_SHORT = 0.5  # the time × |matrix| up to which a transition is found without doubling
_TERMS = 19  # Q's series goes with (2·_SHORT)^k/k!, which is then below rounding


class Transition(NamedTuple):
    """x goes to matrix·x + shift, plus normal noise. Leading axes may hold many."""

    matrix: Floats
    shift: Floats
    covariance: Floats

    def applied_to(self, x: Floats) -> "NormalStep":
        return NormalStep(np.dot(x, self.matrix.T) + self.shift, square_root(self.covariance))

    def then(self, later: "Transition") -> "Transition":
        matrix = later.matrix
        return Transition(
            matrix @ self.matrix,
            (matrix @ self.shift[..., None])[..., 0] + later.shift,
            matrix @ self.covariance @ matrix.swapaxes(-1, -2) + later.covariance,
        )


class NormalStep(NamedTuple):
    """The normal law of where each of some points goes in one step of a signal.

    Attributes
    ----------
    mean : array of shape (m, d1)
    covariance : array of shape (d1, d1), or (m, d1, d1) if it depends on the point
    root : array of that shape
        A square root of the covariance: a point goes to mean + root·N(0, I).
    """

    mean: Floats
    root: Floats

    @property
    def covariance(self) -> Floats:
        return self.root @ self.root.swapaxes(-1, -2)

    def given(self, normals: Floats) -> Floats:
        """Return where the points go under these standard normal draws, of shape (m, d1)."""
        if self.root.ndim == 2:
            return self.mean + np.dot(normals, self.root.T)
        return self.mean + (self.root @ normals[..., None])[..., 0]

    def sample(self, rng: np.random.Generator) -> Floats:
        """Return one draw for each point."""
        return self.given(rng.standard_normal(self.mean.shape))

    def log_density(self, new: Floats) -> Floats:
        """Return the log-density of going from each point to its row of `new`."""
        try:
            factor = np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            raise InputError("the step has no density: its noise misses some direction") from None
        scores = np.einsum("...ij,...j->...i", np.linalg.inv(factor), new - self.mean)
        log_volume = np.log(np.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
        return (
            -((scores**2).sum(axis=-1) + scores.shape[-1] * math.log(2 * math.pi)) / 2 - log_volume
        )


def linear_transition(
    matrix: Floats, offset: Floats, noise: Floats, time: float | Floats
) -> Transition:
    """Return the transition of dX = (matrix·X + offset)dt + dW over `time`.

    W has the covariance `noise` in unit time. Van Loan's exponential would overflow for a stiff
    drift, so it is taken over a short time, and doubled. `matrix` or `time` may have leading axes.
    """
    d = len(offset)
    time = np.asarray(time, dtype=float)[..., None, None]
    scaled = matrix * time
    doublings = math.ceil(math.log2(max(np.abs(scaled).sum(axis=-1).max() / _SHORT, 1)))
    # Noise and offset enter linearly, so their units are kept out of the exponential.
    variance = np.abs(noise).max() or 1.0
    speed = np.abs(offset).max() or 1.0
    block = np.zeros((*scaled.shape[:-2], 2 * d + 1, 2 * d + 1))
    block[..., :d, :d] = scaled / 2.0**doublings
    block[..., d:-1, d:-1] = -block[..., :d, :d].swapaxes(-1, -2)
    block[..., :d, d:-1] = noise / variance
    block[..., :d, -1] = offset / speed
    top = expm(block)[..., :d, :]
    short = time / 2.0**doublings
    covariance = top[..., d:-1] @ top[..., :d].swapaxes(-1, -2) * variance * short
    step = Transition(top[..., :d], top[..., -1] * speed * short[..., 0], covariance)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            step = step.then(step)
    return step


def linear_law(matrix: Floats, offset: Floats, noise: Floats) -> LinearLaw:
    """Return the transitions of a linear drift over any time, in the kernels' form."""
    longest = _SHORT / max(np.abs(matrix).sum(axis=1).max(), 1e-9)
    scaled = matrix * longest
    series = [np.vstack([np.eye(len(offset)), 0 * noise, 0 * offset])]
    # The terms of the Taylor series of the matrix F, the covariance Q and the shift c.
    f = scaled
    q = noise * longest
    c = offset * longest
    for k in range(2, _TERMS + 1):
        series.append(np.vstack([f, q, c]))
        f = scaled @ f / k
        q = (scaled @ q + q @ scaled.T) / k
        c = scaled @ c / k
    return LinearLaw(np.array(series[::-1]).reshape(_TERMS, -1), float(longest))


def square_root(covariance: Floats) -> Floats:
    """R with R·R' = covariance, which may be singular, or have very different scales."""
    scales = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))[..., None]
    units = np.where(scales > 0, scales, 1.0)
    variances, vectors = np.linalg.eigh(covariance / units / units.swapaxes(-1, -2))
    return scales * vectors * np.sqrt(np.maximum(variances, 0))[..., None, :]


def standard_normals(stream: Stream, size: int, dimension: int) -> Floats:
    """Return draws of shape (size, dimension), taken from `stream` in the kernels' order, so that
    a move in NumPy gives the same particles as a compiled one."""
    draws = np.empty((dimension, -(-size // LANES) * LANES))
    for start in range(0, size, BATCH):
        for row in draws:
            kernels.variates.fill_normal(stream, row[start : start + BATCH])
    return draws[:, :size].T


def add_brownian(stream: Stream, sigma: Floats, dt: Floats, points: Floats) -> None:
    """Add sigma·W(dt) to each row. `dt` holds one duration for all rows, or one for each."""
    normals = standard_normals(stream, len(points), sigma.shape[1])
    points += np.dot(normals * np.sqrt(dt)[:, None], sigma.T)


def brownian_law(sigma: Floats) -> Law:
    """Return the law of sigma·W, in the kernels' form."""
    return Law(2.0, np.ascontiguousarray(sigma.T), None, 0.0, 0 * sigma[[0, 0]])
