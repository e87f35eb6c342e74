"""The sampler, the reference solver and the norm, each beside the plain way to do it."""

from functools import partial

import numpy as np
from scipy.stats import levy_stable

import ratestudy as rs
from ratestudy.model.problem import FOR_SOLVERS
from ratestudy.reference.grid import Grid
from ratestudy.reference.recursion import Recursion
from ratestudy.reference.solvers import solution_of, solvers_for
from tests.benchmarks.common import model, record, seconds
from tests.reference.test_hard_records import HARD, measured, noisy_walk, walk
from tests.support import DOUBLE_WELL, GIVEN, diffusion, model_in


def sampler():
    signal, rng, size = model(1.5, 0.6).signal, np.random.default_rng(0), 10**6
    theirs = seconds(lambda: levy_stable.rvs(1.5, 0.6, size=size, random_state=rng))
    ours = seconds(lambda: signal.sample(1.0, size, rng))
    yield {"ours": ours / size, "theirs": theirs / size}


def reference_solver(nodes=256, period=32.0, paths=32):
    brownian = model()
    records = [record(brownian, 10, seed) for seed in range(paths)]
    epsilon, x = records[0].epsilon, (np.arange(nodes) / nodes - 0.5) * period
    move = np.exp(-epsilon / 2 * (2 * np.pi * np.fft.fftfreq(nodes, period / nodes)) ** 2)
    h = np.exp(-(x**2) / 2)
    cost = epsilon / 2 * h * h

    def plain():
        masses = []
        for observed in records:
            density = h / np.sqrt(2 * np.pi)
            for dy in observed.increments[:, 0]:
                density = np.fft.ifft(np.fft.fft(density) * move).real * np.exp(dy * h - cost)
            masses.append(density.sum() * period / nodes)
        return masses

    box = ((-period / 2,), (period / 2,))
    recursion = Recursion(
        brownian, Grid(2.0, (0.0,), (period,), box, (np.pi * (nodes - 1) / period,), 14.0)
    )

    def batched():
        return [
            m.mass
            for m in next(
                recursion.measures(
                    list(map(recursion.model.problem.bind, records)), [rs.Readout(1.0, 1024)]
                )
            )
        ]

    assert recursion.shape == (nodes,) and np.allclose(plain(), batched(), rtol=1e-10)
    steps = sum(observed.steps for observed in records)
    yield {"ours": seconds(batched) / steps, "theirs": seconds(plain) / steps}


def norm(size=10**6):
    """The direct sum is given the fewest nodes with which it reaches 1e-6 itself."""
    x = np.random.default_rng(0).normal(size=size)
    brownian = model().model_copy(update={"horizon": 1e-12})
    prior = rs.solve_reference(brownian, rs.Observations(1.0, np.empty((0, 1))), 1e-12)
    cloud = rs.AtomicMeasure(x[:, None], 1 / size)

    def trapezoid(theta, values):
        terms = np.abs(values - np.exp(-(theta**2) / 2)) ** 2 * (1 + theta**2) ** -5.0
        return np.sqrt(2 * theta[0] * terms.sum())

    dense = np.arange(1, 400) * 0.1
    truth = trapezoid(dense, cloud.transform(dense))
    fewest = dense
    for spacing in np.arange(0.15, 0.4, 0.01):
        theta = np.arange(1, 80) * spacing
        values = cloud.transform(theta)
        errors = [abs(trapezoid(theta[:m], values[:m]) / truth - 1) for m in range(1, 80)]
        if errors[-1] <= 1e-6:
            count = 2 + max(m for m, error in enumerate(errors) if error > 1e-6)
            fewest = min(fewest, theta[:count], key=len)
    slow = seconds(lambda: trapezoid(fewest, [np.exp(-1j * t * x).mean() for t in fewest]), 2)
    fast = seconds(lambda: rs.sobolev_distance(cloud, prior, -5))
    error = abs(rs.sobolev_distance(cloud, prior, -5) / truth - 1)
    yield {"ours": fast, "theirs": slow, "error": error}


def exact_ladder():
    def ladder():
        for measure in ("reference", "physical"):
            for power in range(2, 21, 2):
                rs.exact_mse(model(), 2.0**-power, -5, measure=measure)

    yield {"seconds": seconds(ladder, 1)}


def hard_records():
    """The time that `filter` spends solving, with Kalman's filter ruled out."""
    cases = HARD | {"walk four times as long": (1, 0, 1, noisy_walk(1, 20_000))}
    for name, (*parts, values) in cases.items():
        problem = walk(*parts).model_copy(update={"horizon": len(values)})
        observed = problem.problem.bind(measured(values), FOR_SOLVERS)
        readouts = [rs.Readout(k, k) for k in range(1, len(values) + 1)]
        solve = partial(solution_of, solvers_for(problem, "grid", 1e-6), observed, readouts)
        taken = seconds(lambda solve=solve: list(solve().measures), 3)
        yield {"case": name, "measurements": len(values), "seconds": taken}


def tolerance_in_reach():
    """The tightest power of ten that the grid meets on 16 observations, down to 1e-6."""
    cases = {f"d1 = 1, α = {alpha}": model_in(1, alpha) for alpha in (0.1, 2)}
    cases["d1 = 1, a double well with a linear sensor"] = diffusion(DOUBLE_WELL, 0.3)
    for d1 in (2, 3):
        cases |= {f"d1 = {d1}, α = {a}, isotropic": model_in(d1, a) for a in (2, 1.5, 0.7)}
    for alpha in (1.5, 0.7):
        atoms = [rs.Atom(direction=direction, weight=0.25) for direction in ([1, 1], [1, -2])]
        signal = rs.StableSignal(alpha=alpha, atoms=atoms)
        cases[f"d1 = 2, α = {alpha}, with oblique atoms"] = model_in(2, signal=signal)
    for name, problem in cases.items():
        try:
            rs.solve_reference(problem, GIVEN, 1e-6, method="grid")
            reached = 1e-6
        except rs.ToleranceError as refusal:
            reached = 10.0 ** np.ceil(np.log10(refusal.reachable))
        yield {"case": name, "tolerance": reached}
