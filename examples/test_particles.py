"""The bootstrap, guided and SQMC filters of the package `particles`, on its volatility model."""

from functools import partial
from unittest.mock import patch

import pytest
from particles import SMC, collectors, rqmc
from particles import state_space_models as models
from scipy.stats import qmc

import ratestudy

THEIRS = models.StochVol(mu=-1.0, rho=0.8, sigma=0.6)
# StateSpaceModel.from_particles(THEIRS, horizon=20) would do too, but a Model has an exact
# filter, which is quicker. They observe X_0 and we do not, but the prior is stationary.
OURS = ratestudy.Model(
    horizon=20,
    prior=ratestudy.NormalPrior(mean=-1.0, std=1.0),
    signal=ratestudy.DiscreteSignal(sigma=0.6, map=ratestudy.LinearDrift(matrix=0.8, offset=-0.2)),
    sensors=[ratestudy.LinearSensor(gain=1.0, law="volatility")],
)
FILTERS = {
    "bootstrap": (models.Bootstrap, False),
    "guided": (models.GuidedPF, False),
    "sqmc": (models.Bootstrap, True),
}


def smc(observations, particles, rng, kind):
    formalism, is_quasi = FILTERS[kind]
    problem = formalism(ssm=THEIRS, data=observations)
    run = SMC(fk=problem, N=particles, qmc=is_quasi, collect=[collectors.Moments()])
    # Its other draws come from NumPy's global generator, which each run finds seeded.
    sobol = partial(rqmc.safe_generate, engine_cls=partial(qmc.Sobol, seed=rng))
    with patch.object(rqmc, "sobol", sobol):
        run.run()
    return [moments["mean"] for moments in run.summaries.moments], run.logLt


@pytest.mark.parametrize("kind", ["bootstrap", "sqmc"])
def test_smc(kind):
    ratestudy.assert_converges(partial(smc, kind=kind), OURS)


def test_the_guided_filter_is_lost_after_a_large_return():
    """Its proposal's mean grows like y², and so overshoots the posterior by many deviations. That
    is rare, but no practical number of particles mends it."""
    check = ratestudy.check_filter(partial(smc, kind="guided"), OURS)
    assert check.verdict == "contradicted" and "on data set 11" in check.sentence
    assert abs(check.data_set(11)[0]) > 4
