"""A model with no symmetry, through the whole product, against Kalman's filter written apart."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import ratestudy as rs
from tests.kalman import moved
from tests.support import assert_mean, cli, write_study

SIGMA = np.array([[0.9, 0.0], [-0.8, 0.4]])
MATRIX, OFFSET = np.array([[-0.3, 0.6], [-0.1, -0.5]]), np.array([0.4, -0.2])
MEAN, COVARIANCE = np.array([1.0, -0.5]), np.array([[0.5, 0.2], [0.2, 0.8]])
GAINS, LEVELS, NOISES = np.array([[1, 0.3], [-0.2, 0.8]]), np.array([0.5, -1]), np.array([1.1, 1.7])
STEP = 0.25
TERMS = [
    {"axis": row, "coefficient": value, "powers": np.eye(3, dtype=int)[column, :2].tolist()}
    for (row, column), value in np.ndenumerate(np.c_[MATRIX, OFFSET])
]
DRIFTS = {
    "none": {},
    "exact": {"drift": {"kind": "linear", "matrix": MATRIX.tolist(), "offset": OFFSET.tolist()}},
    "euler": {"drift": {"kind": "polynomial", "terms": TERMS}, "max_step": STEP},
}
pytestmark = pytest.mark.parametrize("drift", DRIFTS)


def keys(drift):
    return {
        "horizon": 1,
        "signal": {"kind": "diffusion", "sigma": SIGMA.tolist()} | DRIFTS[drift],
        "prior": {"kind": "normal", "mean": MEAN.tolist(), "covariance": COVARIANCE.tolist()},
        "sensors": [
            {"kind": "linear", "gain": gain.tolist(), "offset": float(level), "noise": noise}
            for gain, level, noise in zip(GAINS, LEVELS, NOISES, strict=True)
        ],
    }


def predicted(drift, mean, covariance, time):
    if drift != "euler":
        return moved(
            MATRIX * (drift != "none"), OFFSET * (drift != "none"), SIGMA, mean, covariance, time
        )
    forward = np.eye(2) + STEP * MATRIX
    for _ in range(round(time / STEP)):
        mean = forward @ mean + STEP * OFFSET
        covariance = forward @ covariance @ forward.T + STEP * SIGMA @ SIGMA.T
    return mean, covariance


@pytest.mark.parametrize("method", ["reference", "systematic"])
def test_a_record_in_minutes_with_a_start(drift, method, tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.records.command.plot_density", lambda *arguments: None)
    monkeypatch.setattr("ratestudy.records.command.render", lambda figure: {})
    values = np.array([[2.1, -0.4], [0.3, -2.6]])
    frame = pd.DataFrame({"y2": values[:, 1], "t (min)": [105, 135], "y1": values[:, 0]})
    frame.to_csv(tmp_path / "y.csv", index=False)
    mean, covariance, log_likelihood = MEAN, COVARIANCE, 0.0
    for gap, value in zip([0.75, 0.5], values, strict=True):
        mean, covariance = predicted(drift, mean, covariance, gap)
        spread = GAINS @ covariance @ GAINS.T + np.diag(NOISES**2)
        log_likelihood += multivariate_normal.logpdf(value, GAINS @ mean + LEVELS, spread)
        weight = covariance @ GAINS.T @ np.linalg.inv(spread)
        mean = mean + weight @ (value - GAINS @ mean - LEVELS)
        covariance = covariance - weight @ GAINS @ covariance
    changes = {"model": keys(drift), "sweep": None, "reference.method": "grid"}
    study = write_study(tmp_path, changes)
    flags = f"--measurements --time-unit h --start 60 --method {method} --particles 200000"
    assert (
        cli("filter", study, tmp_path / "y.csv", "--out", tmp_path, *flags.split()).exit_code == 0
    )
    last = pd.read_csv(tmp_path / "filter.csv").iloc[-1]
    found = last[["log_likelihood", "mean1", "mean2", "std1", "std2", "median2"]].tolist()
    expected = [log_likelihood, *mean, *np.diag(covariance) ** 0.5, mean[1]]
    # A quarter of the particles are effective, so that the tolerance is five standard errors.
    assert found == pytest.approx(expected, abs=1e-5 if method == "reference" else 0.025)


@pytest.mark.slow
def test_the_true_path_and_its_observations(drift, rng):
    problem = rs.Model(**keys(drift))
    paths = [rs.SamplePath(problem, [0.5], rng) for _ in range(120 if drift == "exact" else 600)]
    mean, covariance = predicted(drift, MEAN, COVARIANCE, 1)
    ends = np.array([path.signal(0.5)[-1] for path in paths])
    seen = np.array([path.observe(0.5).increments[-1] for path in paths])
    noise = (seen - 0.5 * (ends @ GAINS.T + LEVELS)) / NOISES / 0.5**0.5
    white = np.c_[np.linalg.solve(np.linalg.cholesky(covariance), (ends - mean).T).T, noise]
    assert_mean(white, 0)
    assert_mean(white[:, :, None] * white[:, None], np.eye(4), resolution=0.8)
