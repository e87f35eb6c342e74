"""Which columns of a table of errors are read, on which scale, and what is pooled."""

import re

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.records.error_table import ErrorColumns, read_errors
from tests.support import cli

N = np.tile([64, 256, 1024], 8)
EPSILON = np.repeat([0.25, 0.125], 12)
ERROR = (1 + np.arange(24) / 7) / np.sqrt(N)
PLAIN = pd.DataFrame({"error": ERROR, "particles": N, "epsilon": EPSILON})


@pytest.mark.parametrize(
    ("column", "heading", "values"),
    [
        ("error", "Error (MSE)", ERROR**2),
        ("error", "mse", ERROR**2),
        ("error", "squared error", ERROR**2),
        ("error", "error²", ERROR**2),
        ("error", "log10(error)", np.log10(ERROR)),
        ("error", "ln MSE", 2 * np.log(ERROR)),
        ("error", "RMSE", ERROR),
        ("error", "Error (root mean square) [m]", ERROR),
        ("error", "error", ERROR * (-1) ** np.arange(24)),
        ("particles", "N (log2)", np.log2(N)),
        ("particles", "log10_n", np.log10(N).round(6)),
        ("epsilon", "dt", EPSILON),
        ("epsilon", "h", EPSILON),
        ("epsilon", "Δt (s)", EPSILON),
        ("epsilon", "epsilon", [f"1/{1 / e:g}" for e in EPSILON]),
        ("epsilon", "epsilon", np.where(EPSILON == 0.25, "2⁻²", "2⁻³")),
    ],
)
def test_a_heading_is_understood(column, heading, values, tmp_path):
    PLAIN.drop(columns=column).assign(**{heading: values}).to_csv(tmp_path / "t.csv")
    runs, _ = read_errors(tmp_path / "t.csv", ErrorColumns())
    pd.testing.assert_frame_equal(runs.assign(error=runs.error.abs()), PLAIN, check_dtype=False)


@pytest.mark.parametrize(
    ("column", "heading"),
    [
        ("error", "Error (dB)"),
        ("error", "error (m²)"),
        ("error", "log error"),
        ("particles", "N (thousands)"),
        ("particles", "N (2^k)"),
        ("epsilon", "dt squared"),
    ],
)
def test_or_else_it_is_refused_by_name(column, heading):
    with pytest.raises(rs.InputError, match=re.escape(f'column "{heading}": ')):
        rs.fit_errors(PLAIN.rename(columns={column: heading}))


@pytest.mark.parametrize(
    "values",
    [np.tile(["EM", "Milstein"], 12), np.tile([0.2, 0.5], 12), np.tile(["", "tuned"], 12)],
    ids=["names", "numbers", "sometimes empty"],
)
@pytest.mark.parametrize("heading", ["solver", "time"])
def test_a_possible_method_or_parameter_is_pooled_only_when_asked(heading, values):
    table = PLAIN.assign(**{heading: values})
    with pytest.raises(rs.InputError, match=f'"{heading}" .* could be a method or a parameter'):
        rs.fit_errors(table)
    pooled = rs.fit_errors(table, pool=heading)
    pd.testing.assert_frame_equal(pooled.fits, rs.fit_errors(PLAIN).fits)
    assert f"pooled over them: {heading}" in pooled.notes[-1]


def test_columns_that_set_no_runs_apart_need_no_asking():
    others = {"seed": np.arange(24) % 4, "cpu": ERROR.round(1), "took": ERROR, "host": "a"}
    others |= {"steps": 1 / EPSILON, "cost": N / EPSILON}
    fits = rs.fit_errors(PLAIN.assign(**others))
    assert fits.notes[-1].endswith(f"{', '.join(others)}.")


def test_the_command_takes_each_column_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.report.writing.fitted_exhibits", lambda fits: ())
    table = PLAIN.assign(path=np.arange(24) // 3 % 4)
    both = pd.concat([table.assign(band=2), table.assign(band=3, error=ERROR / N)])
    both.assign(who="pf").set_axis(list("abcdef"), axis=1).to_csv(tmp_path / "t.csv", index=False)
    flags = "--error a --particles b --epsilon 3 --path d --method f --method e"
    result = cli("fit", tmp_path / "t.csv", "--out", tmp_path / "out", *flags.split())
    assert 'method from "f" and "e"; path from "d"' in result.stdout
    fits = pd.read_csv(tmp_path / "out/fits.csv").query("variable == 'particles'")
    assert fits.method.tolist() == ["pf, e=2", "pf, e=3"]
    assert fits.exponent.diff().iloc[-1] == pytest.approx(-1)
