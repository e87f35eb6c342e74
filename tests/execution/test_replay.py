"""Stored runs are reused only if the user's code still gives them. Only the public interface."""

import os
import subprocess
import sys

import numpy as np
import pytest

import ratestudy as rs
from tests.calibration.kinds import Autoregression, bootstrap
from tests.support import ROOT, contents

pytestmark = pytest.mark.usefixtures("no_figures")

BASE = Autoregression()


def setting(name):
    return float(os.environ.get("SETTING_" + name, 0))


def method(observations, particles, rng, model):
    if setting("FAILS"):
        raise ValueError("no such setting")
    return bootstrap(observations, particles, rng, model)[0] + setting("FILTER")


def transition(x, k, rng):
    return BASE.transition(x, k, rng) + setting("MODEL")


def reference(observations):
    exact = BASE.kalman(observations)
    return exact | {"mean": exact["mean"] + setting("REFERENCE")}


def run(out, methods=(method,), paths=4, **options):
    sweep = {"methods": methods, "particles": [16, 64], "paths": paths, "replicates": 2}
    study = rs.Study(model=BASE.model(transition=transition), sweep=sweep, reference=reference)
    return rs.run_study(study, out, **options or {"debug": True})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "methods"), [("FILTER", [method]), ("MODEL", ["ssp"]), ("REFERENCE", ["ssp"])]
)
def test_a_changed_setting_refuses_the_folder_and_loses_nothing(
    name, methods, tmp_path, monkeypatch
):
    first = run(tmp_path / "out", methods)
    assert run(tmp_path / "out", methods).errors.equals(first.errors)
    before = contents(tmp_path / "out")
    monkeypatch.setenv("SETTING_" + name, "0.05")
    with pytest.raises(rs.InputError, match=r"now come out otherwise.*the results of"):
        run(tmp_path / "out", methods, paths=6)
    assert contents(tmp_path / "out") == before
    replaced = run(tmp_path / "out", methods, debug=True, overwrite=True)
    assert np.allclose(replaced.errors.rms, run(tmp_path / "fresh", methods).errors.rms)
    assert not np.allclose(replaced.errors.rms, first.errors.rms)


@pytest.mark.slow
def test_on_workers_a_run_that_now_fails_is_a_change(tmp_path, monkeypatch):
    run(tmp_path)
    assert run(tmp_path, workers=1).complete
    monkeypatch.setenv("SETTING_FAILS", "1")
    with pytest.raises(rs.InputError, match=r"(?s)a run that now fails.*no such setting"):
        run(tmp_path, workers=1)


def test_runs_that_cannot_be_repeated_are_kept_and_that_is_said(tmp_path, capsys):
    def erratic(observations, particles, rng, model):
        return bootstrap(observations, particles, np.random.default_rng(), model)

    first = run(tmp_path, [erratic])
    assert run(tmp_path, [erratic]).errors.equals(first.errors)
    assert "The runs of erratic differ each time" in capsys.readouterr().err


SCRIPT = """
import sys
import numpy as np
import ratestudy as rs
from tests.calibration.kinds import Autoregression, bootstrap

OFFSET = {"table": np.polynomial.Polynomial([float(sys.argv[1])]), "rng": np.random.default_rng()}

def shifted(observations, particles, rng, model):
    return bootstrap(observations, particles, rng, model)[0] + OFFSET["table"](0)

sweep = {"methods": [shifted], "particles": 16, "paths": 2}
rs.run_study(rs.Study(model=Autoregression().model(), sweep=sweep), "out", debug=True)
"""


@pytest.mark.slow
def test_a_value_with_no_stable_digest_resumes_until_it_changes(tmp_path):
    """The script holds an unseeded generator, which is new in each process."""
    (tmp_path / "script.py").write_text(SCRIPT)

    def errors_of(offset):
        command = [sys.executable, "script.py", offset]
        settings = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
        return subprocess.run(command, capture_output=True, **settings).stderr

    errors_of("0.25")
    assert "Resuming: 2 of 2 runs" in errors_of("0.25")
    assert "now come out otherwise" in errors_of("0.5")
