"""A study file that names its model, through every command."""

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from tests.state_spaces import kalman
from tests.support import ROOT, cli, fill

pytestmark = pytest.mark.usefixtures("no_figures")

SWEEP = "[sweep]\nparticles = [16, 64]\npaths = 4\nreplicates = 2\n"


@pytest.fixture(autouse=True)
def beside_a_module(tmp_path, monkeypatch):
    source = (ROOT / "tests/state_spaces.py").read_text()
    (tmp_path / "mine.py").write_text(
        source + "MODEL = autoregression()\nCHAINED = CHAIN.model(5)\n"
    )
    monkeypatch.chdir(tmp_path)


def study(text):
    with open("study.toml", "w") as file:
        file.write(text)
    return "study.toml"


def test_it_travels_to_workers_and_its_result_opens_without_it(tmp_path):
    file = study('model = { name = "mine:autoregression", noise = 0.5, horizon = 3 }\n' + SWEEP)
    planned = cli("run", file, "--dry-run").output
    assert "Reference: 2 runs of 1,024 particles on each data set." in planned
    on_workers = rs.run_study(file, "a", workers=1, progress=False)
    fill(tmp_path / file, tmp_path / "b")
    (tmp_path / "mine.py").unlink()
    pd.testing.assert_frame_equal(on_workers.errors, rs.load_results("b").errors)
    assert list(on_workers.answers.method) == ["adaptive"]
    assert "mine:autoregression, with noise = 0.5" in (tmp_path / "a/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("reference", ['"auto"', '"mine:kalman"'])
def test_a_change_to_its_code_makes_the_rows_stale(reference, tmp_path):
    file = tmp_path / study(f'model = "mine:MODEL"\nreference = {reference}\n' + SWEEP)
    assert fill(file, tmp_path / "out") > 0 == fill(file, tmp_path / "out")
    module = tmp_path / "mine.py"
    module.write_text(module.read_text().replace("0.7, 0.6, 0.8", "0.7, 0.6, 0.9"))
    with pytest.raises(rs.InputError, match="code"):
        fill(file, tmp_path / "out")


def test_simulate_and_filter():
    file = study('model = "mine:MODEL"\n')
    assert cli("simulate", file, "--out", "y.csv").exit_code == 0
    exact = kalman(pd.read_csv("y.csv").y.to_numpy())
    output = cli("filter", file, "y.csv", "--out", "out").output
    assert "Reference: 4 runs of a bootstrap filter with 10,000 particles" in output
    assert "exact" not in output
    stated = float(output.partition("error of about ")[2].split()[0])
    table = pd.read_csv("out/filter.csv")
    # Four runs together have half the error of one.
    assert (
        np.sqrt((((table["mean"] - exact["mean"]) / exact["std"]) ** 2).mean()) < 2 * stated < 0.05
    )
    assert table.log_likelihood.iloc[-1] == pytest.approx(exact["log_likelihood"], abs=0.06)
    assert cli("filter", file, "y.csv", "--out", "out", "--method", "sqmc").exit_code == 0

    study('model = "mine:MODEL"\nreference = "mine:kalman"\n')
    output = cli("filter", file, "y.csv", "--out", "out").output
    assert f"Log-likelihood: {exact['log_likelihood']:.6f}" in output and "mine:kalman" in output
    np.testing.assert_allclose(pd.read_csv("out/filter.csv")["std"], exact["std"])


@pytest.mark.slow
def test_a_record_of_symbols(tmp_path):
    (tmp_path / "y.csv").write_text("y\n1\n0\n1\n1\n")
    file = study('model = "mine:CHAINED"\n[sweep]\nparticles = [16, 64]\nrecord = "y.csv"\n')
    fill(tmp_path / file, tmp_path / "out")
    assert rs.load_results("out").timeline.effective_size.min() > 16  # of two distinct states
    assert "Warning" not in cli("filter", file, "y.csv", "--out", "filtered").output


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('"mine"', 'must be a table, or a name written "module:object"'),
        ('"mine:MODLE"', "cannot load mine:MODLE"),
        ('"mine:DECAY"', "mine:DECAY gives a float, not a StateSpaceModel"),
        ('"mine:kalman"', "mine:kalman raised TypeError"),
        (
            '{ name = "mine:MODEL", noise = 2 }',
            "mine:MODEL has no parameter noise: name a function",
        ),
        ('{ name = "mine:autoregression", noise = -1 }', "at step 1, observe raised ValueError"),
        ('{ name = "mine:MODEL", horizon = 2.5 }', "horizon: must be a whole number"),
    ],
)
def test_a_faulty_entry_names_the_file_the_key_and_the_cause(entry, cause):
    done = cli("run", study(f"model = {entry}\n" + SWEEP))
    assert done.exit_code == 2 and "study.toml: model: " in done.output and cause in done.output
