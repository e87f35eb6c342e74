"""The Sobolev weight (1 + |θ|²)^γ, and its transform in space, a Matérn kernel."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ratestudy.arrays import Floats
from ratestudy.errors import InputError


@dataclass(frozen=True)
class SobolevWeight:
    gamma: float
    dimension: int

    def __post_init__(self) -> None:
        if not -math.inf < self.gamma < -self.dimension / 2:
            raise InputError(f"gamma must be below -d1/2 = {-self.dimension / 2}, not {self.gamma}")

    @property
    def _nu(self) -> float:
        return -self.gamma - self.dimension / 2

    @property
    def total(self) -> float:
        """K(0), the weight of all frequencies."""
        log_ratio = math.lgamma(self._nu) - math.lgamma(-self.gamma)
        return math.pi ** (self.dimension / 2) * math.exp(log_ratio)

    def tail(self, radius: float) -> float:
        """The weight of |θ| > radius."""
        return self.total * special.betainc(self._nu, self.dimension / 2, 1 / (1 + radius**2))

    def radius(self, share: float) -> float:
        """The radius outside which `share` of the weight lies."""
        edge = special.betaincinv(self._nu, self.dimension / 2, share)
        return math.sqrt(1 / max(edge, 1e-200) - 1)

    def kernel(self, r: Floats) -> Floats:
        """K(r) = ∫exp(iθ'x)·(1 + |θ|²)^γ dθ at |x| = r."""
        nu = self._nu
        with np.errstate(all="ignore"):
            log_factor = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(r) - r
            shape = np.exp(log_factor + np.log(special.kve(nu, np.minimum(r, 1e8))))
        # The Bessel function overflows only where the kernel is still quadratic.
        near = 1 - np.minimum(r, 1e8) ** 2 / (4 * max(nu - 1, 1))
        return self.total * np.where(np.isfinite(shape), shape, near)

    def reach(self, share: float) -> float:
        """The distance beyond which K is below share·K(0)."""
        r = np.geomspace(1, 1000, 200)
        return float(r[np.argmax(self.kernel(r) < share * self.total)])
