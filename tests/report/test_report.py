import html
import json
import re
import shutil
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ratestudy as rs
from ratestudy.analysis.paper import CLAIMS
from ratestudy.report.exponents import exponents_as_latex
from ratestudy.report.latex import as_latex
from ratestudy.report.phrases import flags_in
from ratestudy.report.style import render
from tests.support import ROOT, cli, fill, write_study
from tests.synthetic import store_rows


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


@pytest.mark.slow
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
    (tmp_path / "out/status.json").unlink()
    assert "partial: 0 of 32" in cli("report", tmp_path / "out").stdout


def test_tables_kept_without_their_rows_are_not_wiped(tmp_path):
    shutil.copytree(
        ROOT / "tests/fixtures/format-1", tmp_path / "old", ignore=shutil.ignore_patterns("rows")
    )
    assert cli("report", tmp_path / "old").exit_code == 2
    assert cli("check", tmp_path / "old").exit_code == 0


NOT_MEASURED = [
    "plot_error_against_varied",
    "plot_likelihood_variance",
    "plot_over_time",
    "plot_typical_error",
]


@pytest.mark.parametrize("name", NOT_MEASURED)
def test_a_plot_of_what_was_not_measured_says_what_it_needs(name, stored):
    with pytest.raises(rs.InputError, match="needs a study with"):
        getattr(rs, name)(stored)


@pytest.mark.parametrize(
    "name", [name for name in rs.__all__ if name.startswith("plot_") and name not in NOT_MEASURED]
)
def test_plots_are_figures_and_leave_the_users_settings_alone(name, stored):
    before, figure = dict(mpl.rcParams), getattr(rs, name)(stored)
    assert isinstance(figure, Figure) and figure.axes[0].has_data()
    assert all(
        mpl.rcParams[key] == before[key] for key in ("font.size", "pdf.fonttype", "axes.spines.top")
    )


def test_the_epsilon_figure_draws_the_tables_numbers(stored):
    figure = rs.plot_error_against_epsilon(stored)
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    assert lines["exact, branching, reference"] ** 2 == pytest.approx(
        stored.exact.exact_mse.to_numpy()
    )
    guide = lines["slope $-1/8$ (paper)"]
    assert guide[1] / guide[0] == pytest.approx(4 ** (1 / 8))
    assert b"/Type3" not in render(figure)["pdf"]


def drawn(axes):
    """Each series' points, and the ends of its bars."""
    for points, _, (bars,) in axes.containers:
        if len(points.get_xdata()):
            yield np.c_[points.get_xydata(), [segment[:, 1] for segment in bars.get_segments()]]


def assert_draws(figure, tables, x, y):
    found = [series for axes in figure.axes for series in drawn(axes)]
    expected = [np.c_[x(rows), rows[[y, "low", "high"]]].astype(float) for _, rows in tables]
    assert len(found) == len(expected)
    for series, rows in zip(found, expected, strict=True):
        assert series[:, 1:] == pytest.approx(rows[:, 1:]) and series[:, 0] == pytest.approx(
            rows[:, 0], rel=0.1
        )


def test_every_figure_draws_its_tables_points_and_intervals(stored):
    # On its two paths every number is in doubt, and so would lose its wide bar.
    names = "scaled", "errors", "lines", "increments"
    stored = replace(stored, **{name: getattr(stored, name).assign(flag="") for name in names})

    def groups(table, *keys):
        return table.groupby(["method", "measure", *keys], sort=False)

    scaled, errors, slopes, lines = (
        table.query("metric == 'rms-sup'")
        for table in (stored.scaled, stored.errors, stored.slopes, stored.lines)
    )
    plot = {name[5:]: getattr(rs, name) for name in rs.__all__ if name.startswith("plot_")}
    assert_draws(
        plot["error_against_epsilon"](stored, "rms-sup"),
        groups(scaled),
        lambda r: r.epsilon,
        "scaled_rms",
    )
    on_grid = groups(errors.query("particles in (8, 32)"), "epsilon")
    assert_draws(
        plot["error_against_particles"](stored, "rms-sup"), on_grid, lambda r: r.particles, "rms"
    )
    assert_draws(plot["local_slopes"](stored, "rms-sup"), groups(slopes), lambda r: [0.25], "slope")
    assert_draws(plot["lines"](stored, "rms-sup"), groups(lines), lambda r: r.epsilon, "rms")
    assert_draws(plot["disturbed"](stored), groups(stored.disturbed), lambda r: r.epsilon, "share")
    timed = groups(errors.query("epsilon == 0.125").merge(stored.timings))
    assert_draws(plot["work_precision"](stored, "rms-sup"), timed, lambda r: r.cpu_seconds, "rms")
    largest = stored.increments.query("particles == 32")
    largest = largest.assign(
        quiet=largest.observations == 0, **{c: 32**0.5 * largest[c] for c in ("rms", "low", "high")}
    )
    ordered = largest.sort_values(
        ["method", "measure", "epsilon", "quiet"],
        ascending=[True, True, False, True],
        kind="stable",
    )
    assert_draws(
        plot["increments"](stored), groups(ordered, "epsilon", "quiet"), lambda r: r.lag, "rms"
    )


def test_points_in_doubt_are_crossed_and_exact_curves_are_drawn_under_either_measure(tmp_path):
    store_rows(
        tmp_path,
        exact=lambda e: 4 / e,
        study={"error": {}},
        mass_spread=1.0,
        epsilon=[0.5, 0.25, 0.125],
    )
    results = rs.load_results(tmp_path)
    lines = {
        line.get_label(): line.get_ydata()
        for line in rs.plot_error_against_epsilon(results).axes[0].lines
    }
    assert lines["in doubt: heavy tails"] == pytest.approx(results.scaled.scaled_rms.to_numpy())
    assert lines["exact"] == pytest.approx([8**0.5, 4, 32**0.5])
    slopes = {
        line.get_label(): line.get_ydata() for line in rs.plot_local_slopes(results).axes[0].lines
    }
    assert slopes["exact"] == pytest.approx([-0.5, -0.5]) and slopes["slope $-1/4$"][0] == -0.25


def test_the_page_the_terminal_and_the_files_carry_every_verdict_and_exponent(tmp_path, no_figures):
    store_rows(
        tmp_path,
        study={"error": {"metrics": ["final", "normalised"]}},
        mass_spread=0.7,
        onset=(1, 0.01),
    )
    printed, results = cli("report", tmp_path).stdout, rs.load_results(tmp_path)
    page = html.unescape((tmp_path / "report.html").read_text())
    page = re.sub(r"<sup>(-?\d/\d)</sup>", r"^(\1)", page)
    page = re.sub("<sup>(.*?)</sup>", r"^\1", page)
    assert json.loads((tmp_path / "verdicts.json").read_text()) == results.verdicts.to_dict(
        "records"
    )
    for row in results.verdicts.itertuples():
        title = re.escape(CLAIMS[row.claim].title)
        if row.reason == "not-measured":
            assert re.search(f"does not measure .*{title}", printed) and row.sentence in page
            continue
        assert re.search(f">{title}</td>.*>{row.verdict}</span>", page)
        assert f"</b> {row.verdict}. {row.sentence}" in page
        assert len(row.numbers) < 2 or all(f">{n['statistic']}</td>" in page for n in row.numbers)
        assert re.search(rf"{title} .* {row.verdict}", printed)
        assert row.verdict != "inconclusive" or re.search(f"\n- .*{title}.*: ", printed)
    latex = (tmp_path / "exponents.tex").read_text()
    for fit in results.fits.itertuples():
        value, interval = f"{fit.exponent:.3f}", re.escape(f"[{fit.low:.3f}, {fit.high:.3f}]")
        paper = {"epsilon": "-1/8", "particles": "-1/2"}[fit.variable] * (fit.metric == "final")
        star, dagger = ("[†‡]+", r"\\textsuperscript\{.+?\}") if fit.flag else ("", "")
        assert re.search(rf"{value} {interval}{star}", printed)
        for cause in flags_in(fit.flag):
            assert f"In doubt: {cause}." in printed and f"In doubt: {as_latex(cause)}." in latex
            assert f"In doubt: {cause}." in page
        assert re.search(rf"<td>{value} {interval}{star}</td>", page)
        bound = rf"\${paper}\$" if paper else ""
        assert re.search(rf"\${value}\$ \${interval}\${dagger} & {bound} \\\\", latex)
    written = pd.read_csv(tmp_path / "errors.csv", converters={"epsilon": float})
    assert written.epsilon.tolist() == results.errors.epsilon.tolist()
    assert written.rms.tolist() == pytest.approx(results.errors.rms, rel=1e-7)


def test_latex_has_a_row_for_each_fit(stored):
    rows = [line for line in exponents_as_latex(stored).splitlines() if line.count(" & ") == 6]
    assert rows[0].startswith(
        "Method & Measure & Metric & Variable & Exponent, typical error & Exp"
    )
    assert len(rows) == len(stored.fits) + 1 and f"{stored.fits.exponent[0]:.3f}" in rows[1]
