"""Studies of discrete signals, of other laws, and of many dimensions."""

import numpy as np
import pytest

import ratestudy as rs
from tests.support import fill, results_of, verdicts, write_study

DISCRETE = {
    "model.horizon": 3,
    "model.signal": {"kind": "discrete", "sigma": 0.5},
    "sweep.epsilon": None,
    "sweep.methods": ["systematic"],
    "error.metrics": ["mean"],
}


def unobserved(d1):
    """The particles are then independent draws from the exact filter."""
    return DISCRETE | {
        "model.prior": {"kind": "normal", "mean": [3] * d1, "std": list(np.linspace(1, 9, d1))},
        "model.sensors": [{"kind": "linear", "gain": [0] * d1}],
        "sweep.methods": ["weighted"],
        "sweep.paths": 32,
        "sweep.replicates": 16,
    }


@pytest.mark.slow
@pytest.mark.parametrize(("d1", "reference"), [(1, "grid"), (2, "auto"), (100, "auto")])
def test_the_error_of_the_mean_of_independent_draws(d1, reference, tmp_path):
    results = results_of(tmp_path, unobserved(d1) | {"reference.method": reference})
    for row in results.errors.query("metric == 'mean'").itertuples():
        assert abs(row.rms - (d1 / row.particles) ** 0.5) < row.high - row.low < 0.4 * row.rms


def test_a_norm_in_many_dimensions_is_refused(tmp_path):
    study = write_study(tmp_path, unobserved(5) | {"error.metrics": ["final"]})
    with pytest.raises(rs.InputError, match=r'error\.metrics: final is a Sobolev .* "mean"'):
        fill(study, tmp_path / "out")


def test_kalman_and_the_grid_give_one_study(tmp_path):
    keys = DISCRETE | {
        "model.sensors": [{"kind": "linear", "gain": 1}],
        "error.metrics": ["mean", "final", "rms-sup"],
    }
    found = []
    for reference in ("auto", "grid"):
        (folder := tmp_path / reference).mkdir()
        found.append(results_of(folder, keys | {"reference.method": reference}).errors.rms)
    assert list(found[0]) == pytest.approx(list(found[1]), rel=1e-4)


@pytest.mark.slow
def test_a_study_of_the_users_own_density_and_noise(tmp_path):
    (tmp_path / "own_law.py").write_text(
        "import numpy as np\n"
        "def logistic(y, x): return -2 * np.logaddexp((y - x) / 2, (x - y) / 2)\n"
        "def draw(x, rng): return rng.logistic(x[:, 0])\n"
        "def size(x): return 0.6 + np.tanh(x) / 4\n"
    )
    density = {"kind": "density", "log_density": "own_law:logistic", "sample": "own_law:draw"}
    keys = DISCRETE | {
        "model.sensors": [density],
        "model.signal.sigma": {"kind": "custom", "function": "own_law:size"},
        "sweep.particles": [256, 1024],
        "sweep.paths": 32,
        "sweep.replicates": 8,
    }
    assert verdicts(results_of(tmp_path, keys))["unbiased"] == "consistent"
    with pytest.raises(rs.InputError, match="has no reference measure"):
        fill(write_study(tmp_path, keys | {"sweep.measures": ["reference"]}), tmp_path / "other")


@pytest.mark.parametrize(
    "keys",
    [
        {"model.sensors.0.law": "poisson"},
        {"model.sensors.0.law": "student", "model.sensors.0.dof": 4},
        DISCRETE | {"sweep.methods": ["branching"]},
    ],
)
def test_the_papers_claims_are_judged_only_on_its_kind_of_model(keys, tmp_path):
    found = verdicts(results_of(tmp_path, keys))
    papers = ("theorem-4-i", "theorem-4-ii", "lemma-3", "lemma-9", "quarter-rate")
    assert {found[claim] for claim in papers} == {"not-applicable"}
    is_counted = keys.get("model.sensors.0.law") == "poisson"
    assert (found["declared-order"] != "not-applicable") == is_counted


@pytest.mark.slow
def test_the_page_of_a_discrete_signal_has_no_epsilon(tmp_path):
    results_of(tmp_path, DISCRETE | {"sweep.methods": ["systematic", "adaptive"]})
    rs.report_study(tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "those of the posterior mean over time" in page and "ε" not in page
