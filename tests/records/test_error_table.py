"""Which columns of a table of errors are read, on which scale, and what is pooled."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import ratestudy as rs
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
    sizes = ["particles", "epsilon", "rms"]
    found = rs.fit_errors(tmp_path / "t.csv").errors[sizes]
    pd.testing.assert_frame_equal(found, rs.fit_errors(PLAIN).errors[sizes])


def test_a_column_is_taken_by_its_very_name_or_as_the_only_candidate():
    beside = rs.fit_errors(PLAIN.assign(mse=ERROR**2))
    assert 'error from "error"' in beside.notes[1] and "mse" in beside.notes[-1]
    table = PLAIN.rename(columns={"error": "rmse"}).assign(err=2 * ERROR)
    with pytest.raises(rs.InputError, match='could be error: "rmse", "err"'):
        rs.fit_errors(table)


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
    monkeypatch.setattr("ratestudy.report.writing.exhibits", lambda fits: ())
    table = PLAIN.assign(path=np.arange(24) // 3 % 4)
    both = pd.concat([table.assign(band=2), table.assign(band=3, error=ERROR / N)])
    both.assign(who="pf").set_axis(list("abcdef"), axis=1).to_csv(tmp_path / "t.csv", index=False)
    flags = "--error a --particles b --epsilon 3 --path d --method f --method e"
    result = cli("fit", tmp_path / "t.csv", "--out", tmp_path / "out", *flags.split())
    assert 'method from "f" and "e"; path from "d"' in result.stdout
    fits = pd.read_csv(tmp_path / "out/fits.csv").query("variable == 'particles'")
    assert fits.method.tolist() == ["pf, e=2", "pf, e=3"]
    assert fits.exponent.diff().iloc[-1] == pytest.approx(-1)


GOOD = [["EM", f"{2.0**-k}", f"0.{k}1"] for k in range(1, 6)]
CELLS = ["EM", "NA", "", "0.25", "0", "1", "NaN", "Inf", "-inf", "#REF!", "#DIV/0!", "1/256"]
CELLS += ["2^-3", "Total", "oops", "# note", "2020-01-01"]
ODD_ROWS = st.lists(st.sampled_from(CELLS), min_size=1, max_size=4)


def fate(file, header, rows, place, delimiter):
    """Whether the table is refused, or else its errors and why lines were skipped."""
    lines = [header, *GOOD[:place], *rows, *GOOD[place:]]
    file.write_text("".join(delimiter.join(cells) + "\n" for cells in lines))
    try:
        fits = rs.fit_errors(file, method="1", epsilon="2", error="3")
    except rs.InputError:
        return "refused"
    skipped = "".join(note for note in fits.notes if note.startswith("Skipped line"))
    assert 1 + fits.errors.runs.sum() + len(re.findall(r"\d", skipped)) == len(lines)
    errors = fits.errors[["method", "epsilon", "rms"]].round(12)
    return sorted(errors.itertuples(index=False)), sorted(re.findall(r"\(.*?\)", skipped))


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.lists(ODD_ROWS, min_size=1, max_size=2),
    st.sampled_from([["method", "epsilon", "error"], ["who", "width", "gap"]]),
    st.sampled_from(",;\t"),
)
@example([["EM", "0.5", "Inf"], ["EM", "0.5", "NaN"]], ["method", "epsilon", "error"], ",")
@example([["EM", "1/256", "0.5"]], ["method", "epsilon", "error"], ",")
@example([["EM", "0", "1"]], ["who", "width", "gap"], ",")
def test_a_rows_fate_does_not_depend_on_its_position(tmp_path_factory, rows, header, delimiter):
    file = tmp_path_factory.mktemp("fate") / "t.csv"
    first, *others = (fate(file, header, rows, place, delimiter) for place in (0, 2, 5))
    assert others == [first, first]


@pytest.mark.parametrize(
    ("rows", "methods"),
    [
        ("a,1,5\na,2,4\nTotal,3,9", ["a", "a"]),
        ("a,1,5\na,2,4\na Total,3,9\nGrand total,3,9", ["a", "a"]),
        ("mean,1,5\nmean,2,4\nNA,1,3\nNone,1,3", ["mean", "mean", "NA", "None"]),
    ],
)
@pytest.mark.parametrize("kind", ["text", "workbook"])
def test_a_total_is_no_run_but_a_method_may_have_any_name(rows, methods, kind, tmp_path):
    file, text = tmp_path / "t", f"method,n,error\n{rows}"
    if kind == "text":
        file.write_text(text)
    else:
        book = Workbook()
        for line in text.split("\n"):
            book.active.append([int(c) if c.isdigit() else c for c in line.split(",")])
        book.save(file)
    assert rs.fit_errors(file).errors.method.tolist() == methods
