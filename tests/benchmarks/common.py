"""What the benchmarks share."""

import json
import os
import platform
import re
import subprocess
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

import ratestudy as rs

ROOT = Path(__file__).parents[2]
SPEED = ROOT / "results/speed.json"
N = 20_000
SEED = 20270203  # of the data, and of our filters


def model(alpha=2.0, skew=0.0):
    atoms = [rs.Atom(direction=[sign], weight=(1 + sign * skew) / 4) for sign in (1, -1)]
    return rs.Model(
        horizon=1,
        signal=rs.StableSignal(alpha=alpha, atoms=atoms),
        prior=rs.NormalPrior(mean=[0], std=[1]),
        sensors=[rs.BumpSensor(height=1, center=[0], width=1)],
    )


def record(model, power, seed=0):
    epsilon = 2.0**-power
    rng = np.random.default_rng([SEED, seed])
    return rs.SamplePath(model, [epsilon], rng).observe(epsilon)


def seconds(work, repeats=5):
    """The shortest of several timings."""
    best = np.inf
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - started)
    return best


def machine():
    """The hardware and the libraries, in words. The machine's own name is left out."""
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{os.cpu_count()} cores of {processor[1] if processor else platform.machine()}, "
        f"Python {platform.python_version()}, NumPy {version('numpy')}, Numba {version('numba')}"
    )


def store(name, records):
    """Replace one benchmark's records, to four significant digits, and keep the others."""
    stored = json.loads(SPEED.read_text(encoding="utf-8")) if SPEED.exists() else {}
    short = json.loads(json.dumps(records), parse_float=lambda text: float(f"{float(text):.4g}"))
    stored[name] = {"machine": machine(), "records": short}
    SPEED.write_text(json.dumps(stored, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


class Peer:
    """A script in the peers' environment, which answers each line of JSON with another."""

    def __init__(self, python, script):
        command = [python, str(Path(__file__).with_name(script))]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.pid = self._process.pid

    def ask(self, request):
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def run(self, observed, ess, particles=N, alpha=2, skew=0, steps=None, cloud=False, wide=False):
        increments = observed.increments[:steps, 0].tolist()
        request = {"epsilon": observed.epsilon, "increments": increments, "particles": particles}
        request |= {"ess": ess, "alpha": alpha, "skew": skew, "cloud": cloud, "wide": wide}
        return self.ask(request)

    def nanoseconds(self, observed, ess, steps=1024, **signal):
        """For each particle and observation. Its steps all cost the same, so a part is timed."""
        steps = min(steps, observed.steps)
        best = min(self.run(observed, ess, steps=steps, **signal)["seconds"] for _ in range(3))
        return 1e9 * best / (N * steps)

    def close(self):
        self._process.communicate()
