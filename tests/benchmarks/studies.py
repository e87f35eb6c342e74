"""Whole studies, through the command."""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.benchmarks.common import ROOT, seconds, show, show_ratio

COMMAND = [sys.executable, "-m", "ratestudy"]


def run(study, workers):
    """Seconds, and the peak megabytes of the client and of all processes together."""
    with tempfile.TemporaryDirectory() as out:
        started, client, total = time.perf_counter(), 0, 0
        command = [*COMMAND, "run", study, "--out", out, "--workers", str(workers)]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                sizes = [p.memory_info().rss for p in (process, *process.children())]
                client, total = max(client, sizes[0]), max(total, sum(sizes))
            time.sleep(0.2)
        assert process.returncode == 0
        return time.perf_counter() - started, client / 1e6, total / 1e6


def make_study():
    files = [ROOT / "studies" / f"{name}.toml" for name in ("theorem4", "corollary5")]
    two, one = ([run(file, workers) for file in files] for workers in (2, 1))
    fast, slow = (sum(took for took, _, _ in runs) for runs in (two, one))
    show(
        "`make study`",
        f"{fast:.0f} s, {max(total for _, _, total in two):.0f} MB in all",
        "120 s, 2 GB",
    )
    show_ratio("two workers against one", slow, fast, "s", 1.8)
    serial = 2 * fast - slow
    show("of which starting and reporting, by Amdahl's law", f"{serial:.0f} s")


def more_paths():
    text = (ROOT / "ratestudy/study/starter.toml").read_text()
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for paths in (256, 2560):
            file = Path(folder, "paths.toml")
            file.write_text(re.sub(r"(?m)^paths = \d+", f"paths = {paths}", text))
            runs.append(run(file, 2))
    (small, before, _), (large, after, _) = runs
    show("2,560 paths against 256", f"{large / small:.1f} times the time", "at most 11")
    show("the client's memory in those", f"{after:.0f} against {before:.0f} MB", "level")


def help_time():
    took = seconds(lambda: subprocess.run([*COMMAND, "--help"], capture_output=True, check=True))
    show("`ratestudy --help`", f"{took:.2f} s", "0.5 s")
