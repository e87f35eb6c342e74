"""Models, known values and helpers that several test files share."""

import copy
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import tomli_w
from click.testing import CliRunner
from pyarrow import parquet

import ratestudy as rs
from ratestudy.cli import commands
from ratestudy.measures.standard import Standard
from ratestudy.report.answer import answer_of
from ratestudy.report.document import Table

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "ratestudy"]

GIVEN = rs.Observations(1 / 16, 1 / 32 + np.sin(np.arange(1, 17) ** 2) / 4)
# From a separate implementation: (α, weights at +1 and -1, centre), then the mass and the
# transform at 1 given GIVEN, V given GIVEN, and V under the reference measure at ε = 1/16.
KNOWN = [
    ((2, (0.25, 0.25), 0), 0.68190499, 0.1570560, 0.6870, 1.9231),
    ((1.5, (0.25, 0.25), 0), 0.68625032, 0.1586209, 0.6871, 1.9165),
    ((1, (0.4, 0.1), 0.5), 0.71089690, 0.1844813 + 0.0610746j, 0.6834, 1.8105),
    ((0.7, (0.4, 0.1), 0.5), 0.70350450, 0.1456363 - 0.0863615j, 0.6961, 1.8342),
]


def signal(alpha=2, weights=(0.25, 0.25)):
    atoms = [rs.Atom(direction=[z], weight=w) for z, w in zip((1, -1), weights, strict=True)]
    return rs.StableSignal(alpha=alpha, atoms=atoms)


def bump(center=0.0, width=1.0, height=1.0):
    return rs.BumpSensor(center=center, width=width, height=height)


def model(alpha=2, weights=(0.25, 0.25), center=0.0, **changes):
    parts = {"horizon": 1, "signal": signal(alpha, weights), "sensors": [bump(center)]}
    return rs.Model(**parts | {"prior": rs.NormalPrior(mean=0, std=1)} | changes)


def model_in(d1, alpha=2, **changes):
    parts = {
        "signal": rs.StableSignal(alpha=alpha, isotropic=0.5),
        "prior": rs.NormalPrior(mean=[0] * d1, std=[1] * d1),
        "sensors": [bump([0.3] * d1)],
    }
    return model(**parts | changes)


DOUBLE_WELL = {"kind": "polynomial", "coefficients": [0, 2.5, 0, -2.5]}


def diffusion(drift=None, sigma=1.0, max_step=1 / 64, **changes):
    """With the sensor h(x) = x and the prior N(0, 0.5²), unless they are changed."""
    signal = rs.DiffusionSignal(sigma=sigma, drift=drift, max_step=max_step)
    parts = {"prior": rs.NormalPrior(mean=0, std=0.5), "sensors": [rs.LinearSensor(gain=1)]}
    return rs.Model(**{"horizon": 1, "signal": signal} | parts | changes)


def linear(matrix, offset=None):
    return rs.LinearDrift(matrix=matrix, offset=offset)


def assert_mean(samples, expected, z=4.5, resolution=None):
    """The mean along the first axis is `expected`, within z standard errors. `resolution` bounds
    that tolerance, so that the test cannot pass for want of power."""
    samples = np.asarray(samples)
    if np.iscomplexobj(samples):
        assert_mean(samples.real, np.real(expected), z, resolution)
        samples, expected = samples.imag, np.imag(expected)
    error = samples.std(axis=0) / np.sqrt(len(samples)) + 1e-9
    scores = (samples.mean(axis=0) - expected) / error
    assert np.all(np.abs(scores) < z), f"{samples.mean(axis=0)} is {scores} s.e. from {expected}"
    assert resolution is None or np.all(z * error < resolution), f"s.e. {error} is too large"


SMALL = {
    "seed": 0,
    "model": model().model_dump(mode="json", exclude_none=True),
    "sweep": {"epsilon": [0.25, 0.0625], "particles": [16, 64], "paths": 4, "replicates": 2},
    "error": {"gamma": -5, "metrics": ["final"]},
}


def write_study(folder, changes=None, name="study.toml"):
    """SMALL with `changes` by dotted key. None removes a key."""
    table = copy.deepcopy(SMALL)
    for key, value in (changes or {}).items():
        *parents, last = key.split(".")
        holder = table
        for parent in parents:
            holder = holder[int(parent)] if parent.isdigit() else holder.setdefault(parent, {})
        if value is None:
            del holder[last]
        else:
            holder[last] = copy.deepcopy(value)
    path = folder / name
    path.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path


def run_here(study, out, overwrite=False, compiled=True):
    """Run a study in this process, and report on it without figures, which are slow to draw.

    The tests share their compiled kernels, so those are the quicker even for a small study.
    """
    with mock.patch("ratestudy.report.writing.exhibits", return_value=()):
        return rs.run_study(
            study, out, overwrite=overwrite, progress=False, debug=True, compiled=compiled
        )


def fill(study, out, **options):
    """Run a study as `run_here` does, and return how many replicates that added to its folder."""
    before = {shard: shard.stat().st_mtime_ns for shard in out.glob("rows/runs/runs-*")}
    run_here(study, out, **options)
    shards = out.glob("rows/runs/runs-*")
    new = [shard for shard in shards if before.get(shard) != shard.stat().st_mtime_ns]
    return sum(parquet.read_table(shard, columns=["run"])[0].to_pylist().count(0) for shard in new)


def results_of(folder, changes=None):
    return run_here(write_study(folder, changes), folder / "out")


def words_of(shown):
    """What a result or a check prints, on one line."""
    return " ".join(repr(shown).split())


def table_of(results):
    """The first table of a result's answer."""
    return next(block for block in answer_of(results) if isinstance(block, Table))


def verdicts(results):
    return dict(zip(results.verdicts.claim, results.verdicts.verdict, strict=True))


def cli(*arguments):
    """The command, in this process. An unexpected exception fails the test."""
    return CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def standard_of(exact, **options):
    """Return the coordinates in which an exact filter has the mean 0 and unit covariance."""
    return Standard(exact, *exact.moments(), **options)
