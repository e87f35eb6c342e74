"""The time that an error takes. A mean square error is V/n and a time is c·n, so V·c decides."""

from typing import NamedTuple

import numpy as np

import ratestudy as rs
from tests.benchmarks.common import ROOT, SEED, N, model, record, seconds
from tests.benchmarks.filters import ADAPTIVE, nanoseconds

PATHS = 8
PRECISION = 0.08  # of V, as a standard error: runs are added until it is reached
MOST_FOR_PEER = 4096  # observations; past this the peer's V is that of our filter of the same law
THETA = np.arange(0, 12, 0.15)
WEIGHTS = 0.15 * np.where(THETA, 2, 1) * (1 + THETA**2) ** -5.0


class Case(NamedTuple):
    name: str
    model: rs.Model
    power: int

    @property
    def normalised(self):
        return self.model.horizon > 1

    @property
    def wide(self):
        return self.model.sensors[0].kind != "bump"


def square(measure, exact, normalised):
    """Of the error, relative to the mass."""
    scale = 1 if normalised else np.exp(measure.log_mass - exact.log_mass)
    gap = scale * measure.normalised().transform(THETA) - exact.normalised().transform(THETA)
    return np.abs(gap) ** 2 @ WEIGHTS


def variance(run, n, solved, normalised):
    """V on these paths, and its relative standard error."""
    squares = []
    while True:
        squares += [
            [n * square(run(y, n), exact, normalised) for y, exact in solved] for _ in range(8)
        ]
        rounds = np.array(squares)
        error = np.sqrt(rounds.var(axis=0, ddof=1).sum() / len(rounds)) / PATHS / rounds.mean()
        if error <= PRECISION and len(rounds) >= 24:
            return rounds.mean(), error


def ours(problem, method):
    rng = np.random.default_rng(SEED)
    return lambda observed, n: rs.run_filter(problem, observed, n, method, rng=rng)


def theirs(peer, wide):
    def run(observed, n):
        reply = peer.run(observed, ADAPTIVE, n, cloud=True, wide=wide)
        return rs.AtomicMeasure(np.array(reply["x"])[:, None], reply["weights"], reply["log_mass"])

    return run


def solved_paths(problem, power):
    records = [record(problem, power, path) for path in range(PATHS)]
    return [(observed, rs.solve_reference(problem, observed)) for observed in records]


def against_adaptive(peer):
    long = rs.load_study(ROOT / "studies/methods-long.toml").model
    for case in (
        Case("ε = 2^-8", model(), 8),
        Case("ε = 2^-12", model(), 12),
        Case("ε = 2^-16", model(), 16),
        Case("ε = 2^-12, T = 16", model().model_copy(update={"horizon": 16}), 12),
        Case("`methods-long`, ε = 2^-6", long, 6),
        Case("`methods-long`, ε = 2^-12", long, 12),
    ):
        yield compare(peer, case)


def compare(peer, case):
    problem, solved = case.model, solved_paths(case.model, case.power)
    observed = solved[0][0]
    adaptive = variance(ours(problem, "adaptive"), 256, solved, case.normalised)
    found = {"lazy": variance(ours(problem, "lazy"), 1024, solved, case.normalised)}
    found["adaptive"] = found["peer"] = adaptive
    if observed.steps <= MOST_FOR_PEER:
        found["peer"] = variance(theirs(peer, case.wide), 512, solved, case.normalised)
    if not case.normalised:
        found["branching"] = variance(ours(problem, "branching"), 1024, solved, False)
    # Every observation costs the unthinned filters the same, so a part of the record is timed.
    part = rs.Observations(observed.epsilon, observed.increments[:1024])
    shorter = problem.model_copy(update={"horizon": part.steps * part.epsilon})
    costs = {
        "peer": peer.nanoseconds(observed, ADAPTIVE, wide=case.wide),
        "adaptive": nanoseconds(rs.METHODS["adaptive"], shorter, part, 3),
    }
    for name in found.keys() - costs.keys():
        run = ours(problem, name)
        took = np.mean([seconds(lambda y=y, run=run: run(y, N), 2) for y, _ in solved])
        costs[name] = 1e9 * took / (N * observed.steps)
    filters = {
        name: {"seconds": 1e-9 * costs[name] * observed.steps * v / 0.01**2, "V": v, "error": error}
        for name, (v, error) in found.items()
    }
    return {"case": case.name, **filters}


def resamplers_orders():
    """Local slopes in ε, with enough particles that the error stays a small part of the filter."""
    problem = model()
    for names, powers, n in (
        (("multinomial", "residual"), (4, 8), 8192),
        (("killing", "stratified", "systematic", "ssp"), (5, 9, 13), 512),
    ):
        solved = [solved_paths(problem, power) for power in powers]
        for name in names:
            values, errors = np.transpose(
                [variance(ours(problem, name), n, s, False) for s in solved]
            )
            slopes = -np.diff(np.log(values)) / (2 * np.log(16))
            halves = 1.96 * np.hypot(errors[1:], errors[:-1]) / (2 * np.log(16))
            for power, slope, half in zip(powers, slopes, halves, strict=False):
                yield {"method": name, "n": n, "from": power, "slope": slope, "half_width": half}
