"""Whole studies, through the command."""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.benchmarks.common import ROOT, seconds
from tests.calibration.scenarios import papers_study
from tests.support import fill

COMMAND = [sys.executable, "-m", "ratestudy"]


def run(study, workers):
    """Seconds, and the peak megabytes of the client."""
    with tempfile.TemporaryDirectory() as scratch:
        started = time.perf_counter()
        client = 0
        command = [*COMMAND, "run", study, "--out", scratch, "--workers", str(workers)]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                client = max(client, process.memory_info().rss)
            time.sleep(0.2)
        assert process.returncode == 0
        return time.perf_counter() - started, client / 1e6


def other_units():
    """The starter on fewer paths, in this process."""
    took = {}
    for units in (1.01, 1, 200, 1 / 200):  # the first loads the kernels
        study = papers_study({"paths": 32}, seed=1, units=units)
        with tempfile.TemporaryDirectory() as out:
            took[units] = seconds(lambda study=study, out=out: fill(study, Path(out)), 1)
    for units in (200, 1 / 200):
        yield {"units": units, "ratio": took[units] / took[1]}


def more_paths():
    text = (ROOT / "ratestudy/study/starter.toml").read_text()
    with tempfile.TemporaryDirectory() as folder:
        for paths in (256, 2560):
            file = Path(folder, "paths.toml")
            file.write_text(re.sub(r"(?m)^paths = \d+", f"paths = {paths}", text))
            took, client = run(file, 2)
            yield {"paths": paths, "seconds": took, "client_megabytes": client}


def help_time():
    took = seconds(lambda: subprocess.run([*COMMAND, "--help"], capture_output=True, check=True))
    yield {"seconds": took}
