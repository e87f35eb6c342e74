from datetime import datetime, timedelta
from functools import partial

import numpy as np
import pytest
from models import P0, START, TRACK, F, H, Q, R, smoothed, verdict_on
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.ensemble import EnsemblePredictor
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.regulariser.particle import MCMCRegulariser
from stonesoup.resampler.particle import SystematicResampler
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import EnsembleState, GaussianState, ParticleState
from stonesoup.types.track import Track
from stonesoup.updater.ensemble import EnsembleSqrtUpdater, EnsembleUpdater
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.particle import ParticleUpdater

import ratestudy

MOTION = LinearGaussianTimeInvariantTransitionModel(transition_matrix=F, covariance_matrix=Q)
SENSOR = LinearGaussian(ndim_state=2, mapping=H.nonzero()[1], noise_covar=R)
ZERO = datetime(2000, 1, 1)


def track_of(observations, state, predictor, updater):
    track = Track()
    for k, y in enumerate(observations, start=1):
        time = ZERO + timedelta(seconds=k)
        detection = Detection([y], timestamp=time, measurement_model=SENSOR)
        state = updater.update(SingleHypothesis(predictor.predict(state, time), detection))
        track.append(state)
    return track


def moments(track):
    return [np.ravel(state.mean) for state in track], [state.covar for state in track]


def kalman(observations, particles, rng):
    prior = GaussianState([0, 0], P0, ZERO)
    track = track_of(observations, prior, KalmanPredictor(MOTION), KalmanUpdater(SENSOR))
    means, covariances = moments(track)
    backward = moments(KalmanSmoother(MOTION).smooth(track))
    return {"mean": means, "cov": covariances} | smoothed(*backward)


def particle(observations, particles, rng, regulariser=None):
    draws = StateVectors(rng.normal(0, START, (2, particles)))
    prior = ParticleState(draws, log_weight=np.full(particles, -np.log(particles)), timestamp=ZERO)
    updater = ParticleUpdater(SENSOR, SystematicResampler(), regulariser)
    means, covariances = moments(track_of(observations, prior, ParticlePredictor(MOTION), updater))
    return {"mean": means, "cov": covariances}


def ensemble(observations, particles, rng, updater):
    prior = EnsembleState(StateVectors(rng.normal(0, START, (2, particles))), ZERO)
    track = track_of(observations, prior, EnsemblePredictor(MOTION), updater(SENSOR))
    means, covariances = moments(track)
    return {"mean": means, "cov": covariances}


def test_kalman_filter_and_smoother():
    assert verdict_on(kalman, TRACK) == "consistent"


def test_particle_filter():
    assert verdict_on(particle, TRACK) == "consistent"


def test_regulariser():
    regularised = partial(particle, regulariser=MCMCRegulariser(MOTION))
    check = ratestudy.check_filter(regularised, TRACK)
    print(check)
    assert "converges slowly" in check.sentence


@pytest.mark.parametrize("updater", [EnsembleUpdater, EnsembleSqrtUpdater])
def test_ensemble_filter(updater):
    """The square root costs n³, so the ensembles are small."""
    method = partial(ensemble, updater=updater)
    assert verdict_on(method, TRACK, particles=[32, 64, 128], max_particles=128) == "contradicted"
