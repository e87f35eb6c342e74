"""A model must agree with itself. These use only the public interface."""

from functools import partial

import numpy as np
import pytest
from particles import distributions
from particles import state_space_models as theirs
from scipy import stats

import ratestudy as rs
from tests.calibration.kinds import Autoregression, altered, bootstrap, log_normal

BASE = Autoregression()
RECORD = rs.Observations(1, [0.4, -0.3, 1.1, 0.2])
QUICK = {"particles": (64, 256, 1024), "tolerance": 0.05, "paths": 16}


def never(observations, particles, rng):
    pytest.fail("a filter was run")


def as_study(model):
    study = rs.Study(model=model, sweep={"methods": [never], "particles": 16, "paths": 2})
    rs.run_study(study, debug=True, progress=False)


@pytest.mark.parametrize(
    "job",
    [partial(rs.check_filter, never), as_study, lambda model: rs.filter_record(model, RECORD)],
)
@pytest.mark.parametrize(
    ("log_density", "words"),
    [
        (lambda y, x, k: -(((y - x) / 0.9) ** 2), "too narrow"),
        (lambda y, x, k: log_normal(y + x, 0.9), "off centre"),
        (lambda y, x, k: log_normal(y - x, 1.6), "too wide"),
        (lambda y, x, k: log_normal(y - x - 0.25, 0.9), r"x\[0\] was in the lowest quarter"),
        (lambda y, x, k: stats.uniform.logpdf(y, x - 2, 4), "its log-density there is -inf"),
    ],
)
def test_a_density_that_is_not_what_observe_draws_is_refused(job, log_density, words):
    with pytest.raises(rs.InputError, match=f"log_density and observe disagree.*{words}"):
        job(BASE.model(log_density=log_density))


@pytest.mark.parametrize("seed", range(12))
def test_right_densities_are_taken_with_any_constant_ties_and_steps(seed):
    rate = np.random.default_rng(seed).uniform(0.2, 6)
    model = rs.StateSpaceModel(
        horizon=4,
        initial=lambda n, rng: rng.poisson([rate, 2], (n, 2)),
        transition=lambda x, k, rng: rng.binomial(x, 0.7) + rng.poisson(1, x.shape),
        log_density=lambda y, x, k: y * np.log(k + rate * x[:, 0]) - rate * x[:, 0],
        observe=lambda x, k, rng: rng.poisson(k + rate * x[:, 0]),
    )
    assert len(rs.filter_record(model, rs.Observations(1, [3, 5, 4, 6]), "adaptive")) == 4


@pytest.mark.parametrize("scale", [0.7, 0.4])
def test_a_density_sensor_is_held_against_its_sampler(scale):
    sensor = rs.DensitySensor(
        log_density=lambda y, x, k: stats.laplace.logpdf(y, k * x[:, 0], scale),
        sample=lambda x, k, rng: rng.laplace(k * x[:, 0], 0.7),
    )
    model = rs.Model(
        horizon=4,
        prior=rs.NormalPrior(mean=0.3, std=1.2),
        signal=rs.DiscreteSignal(sigma=0.6),
        sensors=[rs.LinearSensor(gain=0.5), sensor],
    )
    record = rs.Observations(1, np.ones((4, 2)))
    if scale == 0.7:
        assert len(rs.filter_record(model, record, "adaptive")) == 4
    else:
        with pytest.raises(rs.InputError, match=r"and sample of sensors\[1\] disagree"):
            rs.check_filter(never, model)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"transition": lambda x, k, rng: x + rng.normal()}, "at step 1, transition gives every"),
        ({"transition": lambda x, k, rng: x + rng.integers(k)}, "at step 2, transition gives"),
        ({"initial": lambda n, rng: np.full(n, rng.normal())}, "initial gives every particle"),
    ],
)
def test_one_draw_for_all_particles_is_named(changes, words):
    with pytest.raises(rs.InputError, match=words):
        rs.check_filter(never, BASE.model(**changes))


def test_a_missing_constant_may_be_the_models():
    bare = BASE.model(log_density=lambda y, x, k: -(((y - x) / 0.9) ** 2) / 2)
    whole = lambda y, n, rng: bootstrap(y, n, rng, BASE.model())  # noqa: E731
    assert (
        "the model may be the one that lacks it" in rs.check_filter(whole, bare, **QUICK).sentence
    )
    raised = altered(lambda means, total, *_: (means, total + 3))
    found = rs.check_filter(raised, BASE.model(), reference=BASE.kalman, **QUICK)
    assert found.verdict == "contradicted" and "the model may" not in found.sentence


class Threshold(theirs.StateSpaceModel):
    """From the step `first` on, a comparison with the previous state sets its noise."""

    def PX0(self):
        return distributions.Dirac(0.0)

    def PX(self, t, xp):
        return distributions.Normal(loc=0.8 * xp, scale=1.1)

    def PY(self, t, xp, x):
        scale = 1.0 if xp is None or t < self.first else np.where(xp > 0, 2, 0.5)
        return distributions.Normal(loc=x, scale=scale)

    def filter(self, observations, n, rng):
        previous, x, means = None, np.zeros(n), []
        for t, y in enumerate(observations):
            if t:
                previous, x = x, rng.normal(0.8 * x, 1.1)
            weights = self.PY(t, previous, x).pdf(y)
            means.append(np.average(x, weights=weights))
            x = rng.choice(x, n, p=weights / weights.sum())
        return means


@pytest.mark.slow
@pytest.mark.parametrize(("first", "d1"), [(1, 2), (3, 2), (9, 1)])
def test_from_particles_sees_any_use_of_the_previous_state(first, d1):
    their_model = Threshold(first=first)
    model = rs.StateSpaceModel.from_particles(their_model, horizon=5)
    assert model.d1 == d1
    rs.assert_converges(their_model.filter, model, **QUICK)


def test_a_use_beyond_its_horizon_is_refused_and_not_hidden():
    model = rs.StateSpaceModel.from_particles(Threshold(first=3), horizon=2)
    with pytest.raises(rs.InputError, match="PY uses the previous state"):
        rs.filter_record(model, RECORD)
