"""Any built-in method, with one known change to its clouds or to its number of particles."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import ratestudy as rs
from ratestudy.measures.marginals import marginal


class Change(NamedTuple):
    is_biased: bool  # at the horizon, for some n
    law: str  # that the error follows in the end: "root-n", "slower" or "floor"


CHANGES = {
    "none": Change(False, "root-n"),
    "shift": Change(True, "floor"),
    "variance": Change(True, "floor"),
    "correlation": Change(True, "floor"),
    "mass": Change(True, "floor"),  # which the normalised filter does not have
    "earlier": Change(False, "floor"),  # which the horizon does not have
    "capped": Change(False, "floor"),
    "sparse": Change(False, "slower"),
    "kernel": Change(True, "slower"),
    "loses-track": Change(True, "root-n"),
    "off-by-four": Change(True, "root-n"),
}


@dataclass(frozen=True)
class Altered:
    base: str
    change: str
    size: float = 0.2
    normalised: bool = False

    def run(self, model, observed, particles, rng, readouts):
        used = {
            "capped": min(particles, round(20 / self.size)),
            "sparse": round(8 * math.sqrt(particles)),
        }.get(self.change, particles)
        is_lost = rng.random() < 5 / particles
        snapshots = rs.METHODS[self.base].run(model, observed, used, rng, readouts)
        for readout, snapshot in zip(readouts, snapshots, strict=True):
            cloud = snapshot.cloud
            if not cloud.extinct:
                cloud = self._changed(cloud, readout is readouts[-1], particles, is_lost, rng)
            yield rs.Snapshot(cloud.normalised() if self.normalised else cloud)

    def _changed(self, cloud, is_last, particles, is_lost, rng):
        if self.change in ("mass", "off-by-four"):
            return cloud.scaled(self.size / 2 if self.change == "mass" else 4 / particles)
        if self.change in ("none", "capped", "sparse"):
            return cloud
        x = cloud.positions.copy()
        lower, middle, upper = marginal(cloud, 0).quantiles([0.16, 0.5, 0.84])
        spread = (upper - lower) / 2
        if self.change == "shift" or (self.change == "earlier" and not is_last):
            x[:, 0] += self.size * spread
        elif self.change == "variance":
            x[:, 0] += self.size * (x[:, 0] - middle)
        elif self.change == "correlation":
            x[:, 0] = rng.choice(x[:, 0], len(x), p=cloud.normalised().weights)
        elif self.change == "kernel":
            x[:, 0] += 2 * particles**-0.2 * spread * rng.standard_normal(len(x))
        elif self.change == "loses-track" and is_lost:
            x[:, 0] += 5 * spread
        return rs.AtomicMeasure(x, cloud.weights, cloud.log_scale)


def error_in_cosine(cloud, exact):
    """A metric of the user's own."""
    theta = np.ones((1, cloud.dimension))
    return abs(cloud.transform(theta)[0] - exact.transform(theta)[0])
