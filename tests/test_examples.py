"""The examples that are tests, and those that are studies."""

import runpy
import subprocess
import sys

import pytest

import ratestudy as rs
from tests.support import ROOT, cli


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bootstrap", "bearings", "lorenz96", "chain"])
def test_an_example_passes(name):
    names = runpy.run_path(str(ROOT / f"examples/test_{name}.py"))
    (test,) = (value for key, value in names.items() if key.startswith("test_"))
    test()


@pytest.mark.slow
def test_the_bootstrap_example_fails_without_its_constant():
    names = {}
    example = (ROOT / "examples/test_bootstrap.py").read_text()
    exec(example.replace(" / np.sqrt(2 * np.pi)", ""), names)
    with pytest.raises(AssertionError) as caught:
        names["test_bootstrap"]()
    assert str(caught.value).split("\n\n")[0].splitlines() == [
        "bootstrap does not converge: its log-likelihood is 45.9 too high, even with 4,096 "
        "particles.",
        "Its means pass, so look at how the likelihood is added up.",
        "Its log-likelihood gains a constant +0.919 at each step, which is what leaving 1/√(2π) "
        "out of",
        "each normal density does.",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tests"), [("particles", 3), ("jax", 1)])
def test_an_example_with_another_library_passes(name, tests):
    """Each has its own process, as JAX does not mix with forks."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, f"examples/test_{name}.py"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0 and f"{tests} passed in" in done.stdout, done.stdout


@pytest.mark.slow
def test_the_epidemic_decides(tmp_path, no_figures):
    assert cli("run", ROOT / "examples/epidemic.toml", "--out", tmp_path).exit_code == 0
    assert "all 2 verdicts are as expected" in cli("check", tmp_path).output


@pytest.mark.slow
def test_the_epidemic_has_an_n_for_each_set(tmp_path):
    results = rs.run_study(ROOT / "examples/epidemic-mcmc.toml", tmp_path, progress=False)
    assert results.answers.unit_particles.between(8, 512).tolist() == [True] * 3
    assert (tmp_path / "figures/likelihood_variance.png").exists()
