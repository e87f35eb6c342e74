"""Whichever member a subclass overrides, it is obeyed everywhere or refused by name."""

import numpy as np
import pytest
from scipy.stats import norm

import ratestudy as rs
from ratestudy.filters.branching import thinning_needs
from tests.quadrature import quadrature
from tests.support import SMALL, assert_mean, bump, diffusion, linear, model

RECORD, THETA = rs.Observations(0.5, [0.9, -0.2]), [0, 0.8]
BUMP = {"height": 1, "center": 0.3, "width": 1, "noise": 0.8}
WELL = {"sigma": 0.8, "drift": rs.TanhDrift(gain=-1), "max_step": 0.25}
# How a model is made of each class.
USES = {
    "model": (rs.Model, lambda kind: kind(**dict(model(sensors=[rs.BumpSensor(**BUMP)])))),
    "stable": (rs.StableSignal, lambda kind: model(signal=kind(alpha=2, isotropic=0.5))),
    "chain": (rs.DiffusionSignal, lambda kind: model(signal=kind(**WELL))),
    "linear": (rs.DiffusionSignal, lambda kind: model(signal=kind(sigma=1, drift=linear(-1, 1)))),
    "tanh": (rs.TanhDrift, lambda kind: diffusion(kind(), max_step=0.25, sensors=[bump()])),
    "affine": (rs.LinearDrift, lambda kind: diffusion(kind(matrix=-1, offset=1), sensors=[bump()])),
    "prior": (rs.NormalPrior, lambda kind: model(prior=kind(mean=0.5, covariance=0.6))),
    "bump": (rs.BumpSensor, lambda kind: model(sensors=[kind(**BUMP)])),
    "gain": (rs.LinearSensor, lambda kind: model(sensors=[kind(gain=0.5)])),
}
# The overrides that the manual names.
OBEYED = {
    "model": ["h", "log_ratio"],
    "stable": ["move", "sample", "exponent"],
    "chain": ["velocity", "move"],
    "linear": ["velocity", "move"],
    "prior": ["sample", "transform"],
}
CASES = [(use, name) for use in USES for name in OBEYED.get(use, ["__call__"])]


def subclass(base, name):
    inherited = getattr(base, name)

    def member(self, *arguments):
        found = inherited(self, *arguments)
        if name != "move":
            return 0.7 * found
        points, dt, _ = arguments
        points += np.reshape(dt, (-1, 1))

    return type("Mine", (base,), {name: member, "__module__": __name__})


@pytest.mark.slow
@pytest.mark.parametrize(("use", "name"), CASES)
def test_an_override_that_the_manual_names_is_obeyed(use, name, rng):
    base, make = USES[use]
    try:
        problem = make(subclass(base, name))
        exact = rs.solve_reference(problem, RECORD, 1e-4).transform(THETA)
    except ValueError as refusal:
        assert "no exact filter" in str(refusal)
        assert name in ("move", "sample", "exponent", "transform")
        return
    for method in ["adaptive", "branching"] + ["lazy"] * (not thinning_needs(problem)):
        runs = [rs.run_filter(problem, RECORD, 1000, method, rng=rng) for _ in range(24)]
        assert_mean([run.transform(THETA) for run in runs], exact, z=6, resolution=0.08)
    if name == "log_ratio":
        return
    unobserved = rs.Observations(0.5, [0, 0], missing=[True, True])
    free = rs.run_filter(problem, unobserved, 20_000, "weighted", rng=rng).positions
    paths = [rs.SamplePath(problem, [1], rng) for _ in range(60)]
    noise = [path.observe(1, "reference").increments[0] for path in paths]
    seen = [path.observe(1).increments[0] for path in paths]
    assert_mean(np.subtract(seen, noise), problem.h(free).mean(), z=5)


class Volatility(rs.Model):
    def log_ratio(self, x, increment, epsilon):
        return -x[:, 0] / 2 - increment[0] ** 2 / 2 * (np.exp(-x[:, 0]) - 1)


class Pushed(rs.DiffusionSignal):
    def velocity(self, x):
        return super().velocity(x) + 2


def test_an_own_log_ratio_and_velocity_are_solved_as_written(rng):
    y, x = [0.1, -2.5, 3.0], np.linspace(-8, 12, 400)
    signal = Pushed(sigma=1, drift=linear(-0.5), max_step=0.5)
    problem = Volatility(**dict(diffusion(horizon=3, signal=signal)))
    logs = [norm.logpdf(value, 0, np.exp(x / 2)) - norm.logpdf(value) for value in y]
    log_mass, p = quadrature(x, (0, 0.5), lambda x, k: 0.75 * x + 1, lambda x: 0.5**0.5, logs, 2)
    exact = rs.solve_reference(problem, rs.Observations(1, y))
    assert exact.log_mass == pytest.approx(log_mass, abs=1e-6)
    assert exact.normalised().transform([1])[0] == pytest.approx(p @ np.exp(-1j * x), abs=1e-6)
    runs = [rs.run_filter(problem, rs.Observations(1, y), 2000, "ssp", rng=rng) for _ in range(20)]
    assert_mean([np.exp(run.log_mass - log_mass) for run in runs], 1, resolution=0.05)


@pytest.mark.parametrize(
    "use",
    [
        lambda problem, rng: rs.SamplePath(problem, [1], rng).observe(1),
        lambda problem, rng: rs.exact_mse(problem, 0.5, -5),
        lambda problem, rng: rs.exact_constant(problem, -5),
        lambda problem, rng: rs.run_filter(problem, RECORD, 8, "lazy", rng=rng),
        lambda problem, rng: rs.run_study(rs.Study(**SMALL | {"model": problem})),
    ],
    ids=["paths", "exact error", "constant", "lazy", "study"],
)
def test_what_an_own_log_ratio_cannot_serve_is_refused_by_name(use, rng):
    with pytest.raises(rs.InputError, match=r"Volatility's own log_ratio\(\)"):
        use(Volatility(**dict(model())), rng)


@pytest.mark.parametrize(
    ("use", "name"),
    [
        ("model", "scaled_h"),
        ("model", "law"),
        ("stable", "spread"),
        ("chain", "step_from"),
        ("affine", "arrays"),
        ("prior", "covariances"),
        ("bump", "factor"),
        ("gain", "bounds"),
    ],
)
def test_any_other_is_refused_by_name(use, name, rng):
    base, make = USES[use]
    with pytest.raises(rs.InputError, match=f"Mine overrides {name}, .*: override \\w+"):
        rs.run_filter(make(subclass(base, name)), RECORD, 8, "adaptive", rng=rng)


def test_a_subclass_may_add_members_of_its_own():
    class Labelled(rs.Model):
        label: str = "mine"

        def describe(self):
            return self.label

    plain = rs.solve_reference(model(), RECORD).mass
    assert rs.solve_reference(Labelled(**dict(model())), RECORD).mass == plain
