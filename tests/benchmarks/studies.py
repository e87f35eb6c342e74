"""How a study's time and memory grow with its size, and whether its units matter."""

import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import psutil
import tomli_w

from tests.benchmarks.common import ROOT, seconds
from tests.calibration.scenarios import papers_study
from tests.support import fill


def megabytes_of(process):
    """Return the memory of a process and all that it started. A shared page counts once."""
    total = 0
    with suppress(psutil.Error):
        for each in [process, *process.children(recursive=True)]:
            total += each.memory_full_info().pss
    return total / 1e6


def run(study):
    """Run a study by the command, with two workers, and return its time and its peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s.toml").write_text(tomli_w.dumps(study), encoding="utf-8")
        command = [sys.executable, "-m", "ratestudy", "run", "s.toml", "--workers", "2"]
        started = time.perf_counter()
        process = psutil.Popen(
            command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        peak = 0
        while process.poll() is None:
            peak = max(peak, megabytes_of(process))
            time.sleep(0.25)
        assert process.returncode == 0
        return {"seconds": time.perf_counter() - started, "megabytes": peak}


def enlarged(paths=1, particles=1, steps=1):
    """Return studies/tutorial.toml with so many times its data sets, particles and steps."""
    study = tomllib.loads((ROOT / "studies/tutorial.toml").read_text(encoding="utf-8"))
    study["sweep"]["paths"] *= paths
    study["sweep"]["particles"] = [particles * n for n in study["sweep"]["particles"]]
    study["model"]["horizon"] *= steps
    return study


def growth():
    run(enlarged())  # compiles the kernels
    for case, study in {
        "as it is": enlarged(),
        "10 times the particles": enlarged(particles=10),
        "10 times the steps": enlarged(steps=10),
        "10 times the data sets": enlarged(paths=10),
        "100 times the data sets": enlarged(paths=100),
    }.items():
        yield {"case": case} | run(study)


def other_units():
    """The starter on fewer paths, in this process."""
    took = {}
    for units in (1.01, 1, 200, 1 / 200):  # the first loads the kernels
        study = papers_study({"paths": 32}, seed=1, units=units)
        with tempfile.TemporaryDirectory() as out:
            took[units] = seconds(lambda study=study, out=out: fill(study, Path(out)), 1)
    for units in (200, 1 / 200):
        yield {"units": units, "ratio": took[units] / took[1]}
