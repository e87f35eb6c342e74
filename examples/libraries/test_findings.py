"""What the checks found, shown with the libraries alone. A test fails once that is mended."""

from datetime import datetime, timedelta

import cuthbert
import jax
import numpy as np
import pfilter
import pytest
from cuthbert.smc import marginal_particle_filter, particle_filter
from cuthbertlib.resampling import adaptive, systematic
from filterpy import monte_carlo
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.regulariser.particle import MCMCRegulariser
from stonesoup.resampler.particle import SystematicResampler
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import EnsembleStatePrediction
from stonesoup.types.state import ParticleState
from stonesoup.updater.ensemble import EnsembleSqrtUpdater, EnsembleUpdater
from stonesoup.updater.particle import ParticleUpdater

ZERO = datetime(2000, 1, 1)
SENSOR = LinearGaussian(ndim_state=1, mapping=[0], noise_covar=np.eye(1))


@pytest.fixture(autouse=True)
def rng():
    np.random.seed(0)  # noqa: NPY002, since the libraries draw from it
    return np.random.default_rng(0)


def assert_mean(values, expected):
    """Hold the mean of the rows to four standard errors."""
    error = np.std(values, axis=0) / np.sqrt(len(values))
    print(f"\n{np.mean(values, axis=0).round(3)} ± {error.round(3)}")
    assert np.all(np.abs(np.mean(values, axis=0) - expected) <= 4 * error)


@pytest.mark.parametrize("resample", [monte_carlo.residual_resample, pfilter.residual_resample])
def test_residual_resampling_has_other_mean_offspring(resample):
    """They should be 4 times the weights: 0.4, 0.8, 1.2 and 1.6."""
    weights = np.array([0.1, 0.2, 0.3, 0.4])
    offspring = [np.bincount(resample(weights), minlength=4) for _ in range(10_000)]
    assert_mean(offspring, [0, 0, 1.8, 2.2])


@pytest.mark.parametrize(
    ("updater", "variance"), [(EnsembleUpdater, 3 / 4), (EnsembleSqrtUpdater, 2 / 3)]
)
def test_an_ensemble_counts_the_sensors_noise_twice(updater, variance, rng):
    """With a prior variance of 1 and R = 1, Kalman's posterior variance is 1/2."""
    variances = []
    for _ in range(40):
        prediction = EnsembleStatePrediction(StateVectors(rng.normal(size=(1, 300))), ZERO)
        detection = Detection([0.5], timestamp=ZERO, measurement_model=SENSOR)
        variances.append(
            updater(SENSOR).update(SingleHypothesis(prediction, detection)).covar[0, 0]
        )
    assert_mean(variances, variance)


def test_the_regulariser_has_a_bias_that_falls_slowly(rng):
    """From a variance of 1, a step of variance 0.1 and R = 1 give a posterior variance of 11/21."""
    motion = RandomWalk(0.1)
    updater = ParticleUpdater(SENSOR, SystematicResampler(), MCMCRegulariser(motion))
    detection = Detection([0.5], timestamp=ZERO + timedelta(seconds=1), measurement_model=SENSOR)

    def excess(n):
        draws = StateVectors(rng.normal(size=(1, n)))
        prior = ParticleState(draws, log_weight=np.full(n, -np.log(n)), timestamp=ZERO)
        prediction = ParticlePredictor(motion).predict(prior, detection.timestamp)
        return updater.update(SingleHypothesis(prediction, detection)).covar[0, 0] - 11 / 21

    small, large = (np.mean([excess(n) for _ in range(300)]) for n in (1000, 64_000))
    exponent = np.log(large / small) / np.log(64)
    print(f"\n{small:.4f} at n = 1,000 and {large:.4f} at 64,000: like n^{exponent:.2f}")
    assert -1 / 2 < exponent < -1 / 8


@pytest.mark.parametrize(
    ("method", "mean"), [(particle_filter, 2 / 3), (marginal_particle_filter, 1 / 2)]
)
def test_the_marginal_filter_drops_the_weights_that_it_carries(method, mean):
    """A constant N(0, 1) is observed as 1 twice, with R = 1, and nothing is resampled. Its mean
    is then 2/3. With only the second observation it would be 1/2."""
    made = method.build_filter(
        init_sample=jax.random.normal,
        propagate_sample=lambda key, x, y: x,
        log_potential=lambda before, x, y: -((y - x) ** 2) / 2,
        n_filter_particles=2000,
        resampling_fn=adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def last_mean(key):
        states = cuthbert.filter(made, np.ones(2), made.init_prepare(key=key), key=key)
        return jax.nn.softmax(states.log_weights[-1]) @ states.particles[-1]

    assert_mean(np.array(jax.lax.map(last_mean, jax.random.split(jax.random.key(0), 40))), mean)
