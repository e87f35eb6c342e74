"""This tree beside the last release. The two take turns, since a shared machine's speed drifts."""

import compileall
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import ratestudy as rs
from tests.benchmarks.common import RELEASE, ROOT, SPEED, TEMPLATES, checkout

STUDIES = "theorem4", "corollary5"
DECIDED = {"consistent", "contradicted"}


class Spent(NamedTuple):
    seconds: float
    cpu_seconds: float  # of the command and all that it started
    output: str


@contextmanager
def two_trees():
    """Give this tree and the release, each with the bytecode that an install would have."""
    with tempfile.TemporaryDirectory() as folder:
        trees = ROOT, checkout(RELEASE, Path(folder))
        for tree in trees:
            compileall.compile_dir(tree / "ratestudy", quiet=1)
        yield trees


def python(tree, scratch, *arguments, cwd=None):
    """Run Python on a tree's source. Its compiled kernels are cached in `scratch`."""
    environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(scratch / "cache")}
    command = [sys.executable, *map(str, arguments)]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    started = time.perf_counter()
    done = subprocess.run(command, cwd=cwd or scratch, env=environment, capture_output=True)
    took = time.perf_counter() - started
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()[-3000:]
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Spent(took, cpu, done.stdout.decode())


def in_turns(trees, measure, turns):
    """Return the mean of each number that `measure` gives, for this tree and for the release."""
    found = {tree: [] for tree in trees}
    for turn in range(turns):
        for tree in trees[:: -1 if turn % 2 else 1]:
            with tempfile.TemporaryDirectory() as scratch:
                found[tree].append(measure(tree, Path(scratch)))
    return [pd.DataFrame(found[tree]).mean().to_dict() for tree in trees]


def verdicts_in(folder):
    found = json.loads((folder / "verdicts.json").read_bytes())
    return {(each["claim"], each["method"], each["measure"]): each["verdict"] for each in found}


def make_study():
    """With nothing compiled. Neither may widen the headline exponents of ε, or change a verdict."""
    verdicts = {}

    def measure(tree, scratch):
        files = [tree / f"studies/{name}.toml" for name in STUDIES]
        spent = python(
            tree, scratch, "-m", "ratestudy", "run", *files, "--out", ".", "--workers", 2
        )
        verdicts[tree] = {
            (name, *key): verdict
            for name in STUDIES
            for key, verdict in verdicts_in(scratch / name).items()
            if verdict in DECIDED | {"inconclusive"}
        }
        fits = pd.concat(pd.read_csv(scratch / name / "fits.csv") for name in STUDIES)
        fits = fits.query("variable == 'epsilon' and metric != 'sup-rms'")
        return {"seconds": spent.seconds, "half_width": ((fits.high - fits.low) / 2).mean()}

    with two_trees() as trees:
        ours, theirs = in_turns(trees, measure, turns=2)
    now, then = (verdicts[tree] for tree in trees)
    same = sum(now.get(key) == verdict for key, verdict in then.items())
    yield {"release": RELEASE, "ours": ours, "theirs": theirs, "verdicts": [same, len(then)]}


def templates():
    """`init` and `run`, first with nothing compiled, and then again into another folder."""

    def measure(tree, scratch, name):
        init = python(tree, scratch, "-m", "ratestudy", "init", "s.toml", "--model", name)
        cold, warm = (
            python(tree, scratch, "-m", "ratestudy", "run", "s.toml", "--out", out)
            for out in ("cold", "warm")
        )
        found = {"cold": init.seconds + cold.seconds, "warm": init.seconds + warm.seconds}
        if tree != ROOT:
            return found
        results = rs.load_results(scratch / "warm")
        assert set(results.answers.verdict) <= DECIDED
        return found | {"filters": results.rows().seconds.sum() / warm.cpu_seconds}

    with two_trees() as trees:
        for name in TEMPLATES:
            ours, theirs = in_turns(trees, lambda *at, name=name: measure(*at, name), turns=2)
            yield {"template": name, "ours": ours, "theirs": theirs}


_RACE = """
import json, sys, timeit
from dataclasses import replace
import numpy as np, ratestudy as rs
from ratestudy.filters.blocks import read_blocks
rng = np.random.default_rng(0)
for file, power, steps, n in json.loads(sys.argv[1]):
    model = rs.load_study(file).model
    observed = rs.SamplePath(model, [2.0**-power], rng).observe(2.0**-power)
    method = replace(rs.METHODS["coarse"], step=model.horizon / steps, base="sqmc")
    once = lambda: rs.run_filter(model, observed, n, method, rng=rng)
    runs = 10**7 // (steps * n + 10**4) + 9
    print(min(timeit.repeat(once, read_blocks.cache_clear, number=1, repeat=runs)))
"""


def race():
    """Our side of each stored race, at its steps and its n. The shortest of all turns counts."""
    entries = [
        (
            str(ROOT / f"studies/{each['study']}.toml"),
            each["power"],
            each["ours"]["steps"],
            each["ours"]["n"],
        )
        for each in json.loads(SPEED.read_bytes())["race"]["records"]
    ]
    with two_trees() as trees, tempfile.TemporaryDirectory() as scratch:
        turns = [
            [
                python(tree, Path(scratch), "-c", _RACE, json.dumps(entries)).output.split()
                for tree in trees
            ]
            for _ in range(4)
        ]
    for ours, theirs in np.array(turns, dtype=float).min(axis=0).T:
        yield {"ours": ours, "theirs": theirs}
