"""Whole studies, through the command."""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

from tests.benchmarks.common import ROOT, checkout, seconds
from tests.calibration.scenarios import papers_study
from tests.support import fill

COMMAND = [sys.executable, "-m", "ratestudy"]


RELEASE = "bd78174"  # the latest, against which the ratios are taken


def run(study, workers, out=None, **settings):
    """Seconds, and the peak megabytes of the client."""
    with tempfile.TemporaryDirectory() as scratch:
        started = time.perf_counter()
        client = 0
        command = [*COMMAND, "run", study, "--out", out or scratch, "--workers", str(workers)]
        process = psutil.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **settings
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                client = max(client, process.memory_info().rss)
            time.sleep(0.2)
        assert process.returncode == 0
        return time.perf_counter() - started, client / 1e6


def make_study(root, out, **settings):
    """What `make study` runs, in the checkout at `root`."""
    files = ["studies/theorem4.toml", "studies/corollary5.toml"]
    if root != ROOT:
        return sum(run(file, 2, out / Path(file).stem, **settings)[0] for file in files)
    command = [*COMMAND, "run", *files, "--out", out, "--workers", "2"]
    return seconds(lambda: subprocess.run(command, capture_output=True, check=True, **settings), 1)


def times_of(root, scratch):
    """`make study` with an empty cache of compiled code, and then `simulate` on the starter."""
    settings = {"cwd": root, "env": os.environ | {"NUMBA_CACHE_DIR": str(scratch / "cache")}}
    study = make_study(root, scratch, **settings)
    command = [*COMMAND, "simulate", "ratestudy/study/starter.toml", "--epsilon", "2^-6"]
    command += ["--out", scratch / "record.csv", "--overwrite"]
    return study, seconds(
        lambda: subprocess.run(command, capture_output=True, check=True, **settings)
    )


def against_release():
    """The two take turns, since a shared machine's speed drifts."""
    with tempfile.TemporaryDirectory() as folder:
        release = checkout(RELEASE, Path(folder, "release"))
        outs = [Path(folder, str(turn)) for turn in range(4)]
        then, now, again, last = map(times_of, (release, ROOT, ROOT, release), outs)
        for index, case in enumerate(("make study", "simulate")):
            ours = (now[index] + again[index]) / 2
            released = (then[index] + last[index]) / 2
            yield {"case": case, "release": RELEASE, "ours": ours, "theirs": released}
        yield {"case": "precision", "ours": half_width(outs[1]), "theirs": half_width(outs[0])}


def half_width(out):
    """The mean half-width of the headline exponents of ε, which `make study` must not widen."""
    fits = pd.concat(pd.read_csv(out / name / "fits.csv") for name in ("theorem4", "corollary5"))
    fits = fits.query("variable == 'epsilon' and metric != 'sup-rms'")
    return ((fits.high - fits.low) / 2).mean()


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
