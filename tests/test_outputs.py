"""Smoothed moments and covariances, in checks and in studies."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.check.causes import Kind
from ratestudy.filters.bootstrap import smoothed_clouds
from ratestudy.reference.kalman import kalman_smoothed
from tests.calibration.kinds import Autoregression, is_marked
from tests.functions import bootstrap
from tests.smoothers import BUGS, as_model, backward, exact
from tests.support import assert_mean

BASE = Autoregression()
QUICK = {"particles": [64, 256, 1024], "paths": 16, "tolerance": 0.05}
SETTINGS = {
    "exact": (as_model(BASE), "auto"),
    "particles": (BASE.model(), "auto"),
    "own": (BASE.model(), exact),
}


def check(method, setting="exact"):
    model, reference = SETTINGS[setting]
    return rs.check_filter(method, model, reference=reference, **QUICK)


def returning(**sources):
    """Return an exact smoother that gives under each key what its source picks."""
    return lambda observations, particles, rng: {
        key: source(exact(observations)) for key, source in sources.items()
    }


def named_causes(found):
    return [cause.kind for cause in found._causes]


def test_the_exact_smoother_is_that_of_the_joint_law():
    found = check(lambda observations, particles, rng: exact(observations))
    assert found.verdict == "consistent" and found.table.typical.max() < 1e-12
    assert {"smoothed-mean", "smoothed-deviation"} < set(found.table.output)


def test_ancestors_have_the_smoothed_moments(rng):
    """The record is long enough for lines that have died out to be dropped twice."""
    base = Autoregression(horizon=35)
    observed = rs.SamplePath(base.model(), [1], rng).observe(1)
    record = base.model().problem.bind(observed)
    right = exact(record.as_given(), base)
    runs = [list(smoothed_clouds(record, 4000, rng, record.readouts)) for _ in range(24)]
    means = np.array([[cloud.moments()[0][0] for cloud in run] for run in runs])
    variances = np.array([[cloud.moments()[1][0, 0] for cloud in run] for run in runs])
    assert_mean(means, right["smoothed_mean"], resolution=0.1)
    assert_mean(variances, right["smoothed_std"] ** 2, resolution=0.1)


def test_the_two_smoothers_agree_with_an_offset_a_known_coordinate_and_uneven_times(rng):
    drift = rs.LinearDrift(matrix=[[-0.6, 0.5], [0, 0]], offset=[0.8, 0.3])
    model = rs.Model(
        horizon=3.5,
        prior=rs.NormalPrior(mean=[0.2, 1.0], std=[0.9, 0]),
        signal=rs.DiffusionSignal(sigma=[0.7, 0], drift=drift),
        sensors=[rs.LinearSensor(gain=[1.3, 0], noise=0.8)],
    )
    times = [0.4, 0.5, 1.9, 2.2, 3.5]
    observed = rs.Observations.from_measurements(times, [0.1, 1.5, 0, 2.0, 3.9], [0, 0, 1, 0, 0])
    record = model.problem.bind(observed)
    right = kalman_smoothed(model, record)
    runs = [list(smoothed_clouds(record, 4000, rng, record.readouts)) for _ in range(24)]
    moments = [[cloud.moments() for cloud in run] for run in runs]
    assert_mean([[m[0] for m, _ in run] for run in moments], right.means[:, 0], resolution=0.05)
    variances = [[c[0, 0] for _, c in run] for run in moments]
    assert_mean(variances, right.covariances[:, 0, 0], resolution=0.05)
    assert right.means[:, 1] == pytest.approx(1 + 0.3 * np.array(times))


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_right_smoother_passes(setting):
    found = check(backward, setting)
    assert "no lasting bias is found in its smoothed mean and smoothed standard" in found.sentence
    assert ("ancestors" in found.reference) == (setting == "particles")


@pytest.mark.parametrize("setting", ["exact", pytest.param("particles", marks=pytest.mark.slow)])
@pytest.mark.parametrize("bug", BUGS)
def test_a_wrong_smoother_fails(bug, setting):
    found = check(partial(backward, bug=bug), setting)
    assert found.verdict == "contradicted" and "its smoothed " in found.sentence
    assert named_causes(found) == [Kind.FILTERED_AS_SMOOTHED] * (bug == BUGS[0])


@pytest.mark.slow
def test_where_the_filter_is_exact_but_not_linear_particles_smooth():
    model = as_model(BASE, law="student", dof=4)
    right = rs.assert_converges(backward, model, **QUICK)
    assert "the exact filter" in right.reference and "ancestors" in right.reference
    wrong = rs.check_filter(partial(backward, bug=BUGS[1]), model, **QUICK)
    assert wrong.verdict == "contradicted"


@pytest.mark.parametrize("setting", ["exact", pytest.param("particles", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("sources", "kinds"),
    [
        ({"mean": lambda e: e["smoothed_mean"]}, [Kind.SMOOTHED_AS_FILTERED]),
        ({"smoothed_mean": lambda e: e["mean"]}, [Kind.FILTERED_AS_SMOOTHED]),
        ({"mean": lambda e: e["mean"], "std": lambda e: e["std"] ** 2}, [Kind.VARIANCE_AS_STD]),
        ({"cov": lambda e: e["std"]}, [Kind.STD_AS_COV]),
        ({"smoothed_std": lambda e: e["smoothed_std"] ** 2}, [Kind.VARIANCE_AS_SMOOTHED_STD]),
        ({"std": lambda e: 0.6 * e["std"]}, []),
        ({"smoothed_mean": lambda e: (e["mean"] + e["smoothed_mean"]) / 2}, []),
    ],
)
def test_an_estimate_under_the_wrong_name_is_told(sources, kinds, setting):
    found = check(returning(**sources), setting)
    assert found.verdict == "contradicted" and named_causes(found) == kinds


def test_particles_smooth_for_a_reference_that_only_filters():
    smoother = partial(backward, bug=BUGS[1])
    found = rs.check_filter(smoother, BASE.model(), reference=BASE.kalman, **QUICK)
    assert found.verdict == "contradicted" and "ancestors" in found.reference


@pytest.mark.parametrize("method", [bootstrap, backward, "adaptive"])
def test_a_wrong_reference_is_doubted(method):
    of_another_model = partial(exact, base=Autoregression(noise=0.7))
    found = rs.check_filter(method, BASE.model(), reference=of_another_model, **QUICK)
    assert found.verdict == "contradicted" and named_causes(found) == [Kind.REFERENCE_IN_DOUBT]
    assert "disagrees with your reference: its " in found.sentence


def test_a_right_reference_is_not():
    found = check(partial(bootstrap, bug="tempers"), "own")
    assert "does not converge" in found.sentence and not found.causes


def off_on_a_few(observations, particles, rng, model):
    found = backward(observations, particles, rng, model)
    return {"smoothed_mean": found["smoothed_mean"] + 20 * is_marked(observations)}


def test_a_smoother_that_is_off_on_a_few_data_sets_fails():
    found = rs.check_filter(off_on_a_few, as_model(BASE), particles=[64, 256])
    assert found.verdict == "contradicted" and "on data set" in found.sentence


def test_a_smoother_is_held_to_what_is_known_exactly():
    def smoother(observations, particles, rng, lag):
        clock = 2 + 0.1 * (np.arange(1, 5) - lag)
        return {"smoothed_mean": np.c_[exact(observations)["smoothed_mean"], clock]}

    for lag, verdict in ((0, "consistent"), (1, "contradicted")):
        found = rs.check_filter(partial(smoother, lag=lag), BASE.with_second(2, 0.1), **QUICK)
        assert found.verdict == verdict


# Positions first and then velocities, so that no two neighbours are correlated.
MOVE = np.kron([[1, 0.5], [0, 0.9]], np.eye(2))
SEEN = np.eye(2, 4)
TRACK = rs.Model(
    horizon=4,
    prior=rs.NormalPrior(mean=[0.0] * 4, std=[1.5] * 4),
    signal=rs.DiscreteSignal(sigma=[0.4] * 4, map=rs.LinearDrift(matrix=MOVE.tolist())),
    sensors=[rs.LinearSensor(gain=row.tolist(), noise=0.7) for row in SEEN],
)


def tracker(observations, particles, rng, kept=1.0):
    mean, covariance = np.zeros(4), 1.5**2 * np.eye(4)
    found = {"mean": [], "cov": []}
    for y in observations:
        mean, covariance = MOVE @ mean, MOVE @ covariance @ MOVE.T + 0.4**2 * np.eye(4)
        gain = covariance @ SEEN.T @ np.linalg.inv(SEEN @ covariance @ SEEN.T + 0.7**2 * np.eye(2))
        mean, covariance = mean + gain @ (y - SEEN @ mean), covariance - gain @ SEEN @ covariance
        found["mean"].append(mean)
        found["cov"].append(covariance * np.where(np.eye(4), 1, kept))
    return found


def diagonal_tracker(observations, particles, rng):
    return tracker(observations, particles, rng, kept=0.5)


def test_every_correlation_of_a_covariance_is_judged():
    right = rs.assert_converges(tracker, TRACK, **QUICK)
    assert set(right.table.output) == {"mean", "deviation", "correlation"}
    wrong = rs.check_filter(diagonal_tracker, TRACK, **QUICK)
    assert wrong.verdict == "contradicted" and "its correlation is" in wrong.sentence
    rs.assert_converges(tracker, TRACK, reference=lambda y: tracker(y, 0, None), **QUICK)


@pytest.mark.slow
def test_correlations_are_judged_against_particles_too():
    rs.assert_converges(tracker, TRACK, reference="particles")
    assert rs.check_filter(diagonal_tracker, TRACK, reference="particles").verdict == "contradicted"


def test_a_correlation_that_is_off_on_a_few_data_sets_fails():
    def sometimes(observations, particles, rng):
        return tracker(observations, particles, rng, kept=-1 if is_marked(observations[0]) else 1)

    found = rs.check_filter(sometimes, TRACK)
    assert found.verdict == "contradicted" and "its correlation" in found.sentence


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cov: {"cov": np.triu(cov)}, "covariance at step 1 is not symmetric"),
        (lambda cov: {"cov": -cov}, "covariance at step 1 has a negative variance"),
        (lambda cov: {"cov": cov[:, 0]}, r"covariances of shape \(4, 4\), .* \(4, 4, 4\)"),
        (lambda cov: {"cov": cov, "std": cov[:, 0]}, "both std and cov"),
        (lambda cov: {"smoothed_std": -cov[:, 0]}, "smoothed deviation of -.* at least 0"),
    ],
)
def test_a_covariance_of_the_wrong_form_is_refused(change, message):
    with pytest.raises(rs.InputError, match=message):
        rs.check_filter(lambda y, n, rng: change(np.array(tracker(y, n, rng)["cov"])), TRACK)


def verdicts_of_a_study(folder, model, methods, **keys):
    sweep = {"methods": methods, "particles": [64, 256, 1024], "paths": 16, "replicates": 4}
    rs.run_study(rs.Study(model=model, sweep=sweep, **keys), folder, progress=False, workers=1)
    return rs.load_results(folder).answers.verdict.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("setting", [*SETTINGS, "student"])
def test_a_study_judges_smoothers(setting, tmp_path):
    model, reference = SETTINGS.get(setting, (as_model(BASE, law="student", dof=4), "auto"))
    methods = [backward, {"name": backward, "bug": BUGS[1]}, "adaptive"]
    verdicts = verdicts_of_a_study(tmp_path, model, methods, reference=reference)
    assert verdicts == ["consistent", "contradicted", "consistent"]
    assert ("ancestors" in str(rs.load_results(tmp_path))) == (setting == "student")
    outputs = pd.read_csv(tmp_path / "outputs.csv").query("method == 'backward'")
    assert set(outputs.output) == {"smoothed-mean", "smoothed-deviation"}


@pytest.mark.slow
def test_a_study_looks_again_at_a_smoother(tmp_path):
    assert verdicts_of_a_study(tmp_path, BASE.model(), [off_on_a_few], seed=1) == ["contradicted"]


@pytest.mark.slow
def test_a_study_judges_covariances(tmp_path):
    methods = [tracker, diagonal_tracker, "adaptive"]
    verdicts = verdicts_of_a_study(tmp_path, TRACK, methods, error={"metrics": ["mean"]})
    assert verdicts[:2] == ["consistent", "contradicted"]
