"""Any built-in method, with one known change to its clouds or to its number of particles."""

import math
from dataclasses import dataclass

import numpy as np

import ratestudy as rs
from ratestudy.measures.marginals import marginal


@dataclass(frozen=True)
class Altered:
    base: str
    change: str  # "none", or one that is named below
    size: float = 0.2
    normalised: bool = False

    def run(self, model, observed, particles, rng, readouts):
        used = round(8 * math.sqrt(particles)) if self.change == "sparse" else particles
        snapshots = rs.METHODS[self.base].run(model, observed, used, rng, readouts)
        for readout, snapshot in zip(readouts, snapshots, strict=True):
            cloud = snapshot.cloud
            if not cloud.extinct:
                cloud = self._changed(cloud, readout is readouts[-1])
            yield rs.Snapshot(cloud.normalised() if self.normalised else cloud)

    def _changed(self, cloud, is_last):
        if self.change in ("none", "sparse"):
            return cloud
        x = cloud.positions.copy()
        lower, middle, upper = marginal(cloud, 0).quantiles([0.16, 0.5, 0.84])
        spread = (upper - lower) / 2
        if self.change == "shift" or (self.change == "earlier" and not is_last):
            x[:, 0] += self.size * spread
        elif self.change == "variance":
            x[:, 0] += self.size * (x[:, 0] - middle)
        return rs.AtomicMeasure(x, cloud.weights, cloud.log_scale)


def error_in_cosine(cloud, exact):
    """A metric of the user's own."""
    theta = np.ones((1, cloud.dimension))
    return abs(cloud.transform(theta)[0] - exact.transform(theta)[0])
