"""The report holds what is stored, and of a largest error over time only the worst times."""

import re

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.analysis.means import means_of
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from tests.support import cli, results_of, write_study

OVER_TIME_COLUMNS = {"error.metrics": ["sup-rms"], "sweep.methods": ["weighted", "branching"]}


def test_the_worst_time_is_that_of_the_raw_rows(tmp_path):
    changes = {"sweep.batch": 64, "sweep.allocation": "by-mass", "sweep.paths": 5}
    results = results_of(tmp_path, OVER_TIME_COLUMNS | changes)
    rows = pd.read_parquet(tmp_path / "out/rows/runs").set_index(["method", "epsilon", "particles"])
    assert len(results.time_grid) == 8
    for cell in results.time_grid.itertuples():
        runs = rows.sort_index().loc[cell.method, cell.epsilon, cell.particles]
        paths = [np.mean(list(path), axis=0) for _, path in runs.groupby("path")["sup-rms"]]
        by_time = np.sqrt(np.mean(paths, axis=0))
        coarse = results.study.schedule(cell.epsilon).in_coarse_grid
        assert (cell.rms, cell.coarse_rms) == pytest.approx((by_time.max(), by_time[coarse].max()))


def test_what_is_held_follows_the_stored_paths_and_is_estimated(tmp_path):
    results_of(tmp_path, OVER_TIME_COLUMNS)
    planned = write_study(tmp_path, OVER_TIME_COLUMNS | {"sweep.paths": 100_000})
    store = Store(tmp_path / "out")
    means = list(means_of(Ledger.scan(Manifest.of(rs.load_study(planned)), store), store))
    columns = [column for each in means for column in each.columns.values()]
    held = sum(column.nbytes for column in columns)
    assert len(means) == 2 and {column.shape[:2] for column in columns} == {(4, 4)}
    assert means[0].columns["sup-rms"].shape[2] == 1
    said = re.search(
        r"report then needs about ([\d,]+) MB", cli("run", planned, "--dry-run").stdout
    )
    assert 1 < 1e6 * int(said[1].replace(",", "")) / (held * 100_000 / 4) < 8
