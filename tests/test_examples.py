"""The examples that are tests. Each has its own process, as JAX does not mix with forks."""

import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(("name", "tests"), [("bootstrap", 1), ("particles", 3), ("jax", 1)])
def test_an_example_passes(name, tests):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, f"examples/test_{name}.py"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0 and f"{tests} passed in" in done.stdout, done.stdout
