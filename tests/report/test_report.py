import json
import re
import shutil

import matplotlib as mpl
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ratestudy as rs
from ratestudy.report.exponents import exponents_as_latex
from ratestudy.report.style import render
from tests.support import ROOT, cli, fill, write_study


@pytest.fixture(scope="module")
def stored():
    return rs.load_results(ROOT / "tests/fixtures/format-1")


def test_the_report_of_a_study(tmp_path):
    title, out = "<script>alert('$x_1')</script> & co", tmp_path / "out"
    shutil.copy(ROOT / "examples/mine.py", tmp_path / "_my_code.py")
    fill(
        write_study(
            tmp_path, {"title": title, "sweep.methods": ["branching", "_my_code:Residual"]}
        ),
        out,
    )
    assert "-1/8" in cli("report", out).stdout
    page = (out / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and str(tmp_path) not in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert (
        page.count("<img")
        == len(list(out.glob("figures/*.pdf")))
        == len(list(out.glob("figures/*.png")))
        == 5
    )
    assert r"\_my\_code:Residual" in (out / "exponents.tex").read_text()
    errors, fits = pd.read_csv(out / "errors.csv"), pd.read_csv(out / "fits.csv")
    assert " ".join(errors.columns[:8]) == "method measure metric epsilon particles rms low high"
    assert " ".join(fits.columns[:7]) == "method measure metric variable exponent low high"
    assert len(fits) == 4 and ((errors.low < errors.rms) & (errors.rms < errors.high)).all()
    assert {"claim", "method", "measure", "verdict"} <= json.loads(
        (out / "verdicts.json").read_text()
    )[0].keys()
    legend = rs.plot_error_against_epsilon(rs.load_results(out)).legends[0]
    assert "_my_code:Residual" in [text.get_text().strip() for text in legend.get_texts()]


@pytest.mark.parametrize(
    "changes",
    [
        {"sweep.paths": 1, "sweep.epsilon": 1, "sweep.particles": 1},
        {"model.horizon": 0.1, "error.metrics": ["increment", "sup-rms"]},
    ],
)
def test_degenerate_studies_report_without_inventing_numbers(changes, tmp_path):
    fill(write_study(tmp_path, changes), tmp_path / "out")
    assert "too few paths" in cli("report", tmp_path / "out").stdout
    records = json.loads((tmp_path / "out/verdicts.json").read_text())
    assert {record["verdict"] for record in records} == {"inconclusive"}


def test_a_run_with_no_rows_yet_reports_as_partial(tmp_path):
    fill(write_study(tmp_path), tmp_path / "out")
    shutil.rmtree(tmp_path / "out/rows")
    assert "partial: 0 of 32" in cli("report", tmp_path / "out").stdout


def test_tables_kept_without_their_rows_are_not_wiped(tmp_path):
    shutil.copytree(
        ROOT / "tests/fixtures/format-1", tmp_path / "old", ignore=shutil.ignore_patterns("rows")
    )
    assert cli("report", tmp_path / "old").exit_code == 2
    assert cli("check", tmp_path / "old").exit_code == 0


@pytest.mark.parametrize("name", [name for name in rs.__all__ if name.startswith("plot_")])
def test_plots_are_figures_and_leave_the_users_settings_alone(name, stored):
    before, figure = dict(mpl.rcParams), getattr(rs, name)(stored)
    assert isinstance(figure, Figure) and figure.axes[0].has_data()
    assert all(
        mpl.rcParams[key] == before[key] for key in ("font.size", "pdf.fonttype", "axes.spines.top")
    )


def test_the_epsilon_figure_draws_the_tables_numbers(stored):
    figure = rs.plot_error_against_epsilon(stored)
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    assert lines["exact, reference"] ** 2 == pytest.approx(stored.exact.exact_mse.to_numpy())
    guide = lines["slope $-1/8$ (paper)"]
    assert guide[1] / guide[0] == pytest.approx(4 ** (1 / 8))
    assert b"/Type3" not in render(figure)["pdf"]


def test_latex_has_a_row_for_each_fit(stored):
    rows = [line for line in exponents_as_latex(stored).splitlines() if line.count(" & ") == 6]
    assert len(rows) == len(stored.fits) + 1 and f"{stored.fits.exponent[0]:.3f}" in rows[1]
