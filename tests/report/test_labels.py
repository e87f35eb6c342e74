"""What figures, the page and the progress line say about the numbers that they show."""

import dataclasses
import re

import pytest
from matplotlib.figure import Figure

import ratestudy as rs
from ratestudy.execution.progress import TerminalProgress
from ratestudy.report import style
from ratestudy.report.page import page_of
from ratestudy.report.writing import output_names
from tests.support import ROOT
from tests.synthetic import store_rows

SERIES = [f"{m}, {p}" for m in ("branching", "mine:Residual") for p in ("physical", "reference")]
GUIDES = ["slope $-1/8$ (paper)", "slope $-1/4$"]
EXACT, RUNGS = "exact, branching, reference", ["ε = 0.5", "ε = 2⁻³"]


@pytest.fixture(scope="module")
def stored():
    return rs.load_results(ROOT / "tests/fixtures/format-1")


@pytest.mark.parametrize(
    "plot, legend, titles, x_base",
    [
        (rs.plot_error_against_epsilon, [*SERIES, *GUIDES, EXACT], [""], 2),
        (rs.plot_local_slopes, [*SERIES, *GUIDES, EXACT], [""], 2),
        (rs.plot_error_against_particles, [*RUNGS, "slope $-1/2$"], SERIES, 10),
        (rs.plot_increments, [*RUNGS, "no observation"], SERIES, 2),
        (rs.plot_lines, [r"$n=4\,\varepsilon^{-0.5}$"], SERIES, 2),
        (rs.plot_disturbed, SERIES, [""], 2),
        (rs.plot_work_precision, SERIES, [""], 10),
    ],
)
def test_legends_titles_and_panels(plot, legend, titles, x_base, stored):
    figure, side = plot(stored), round(len(titles) ** 0.5)
    assert {text.get_text() for text in figure.legends[0].texts} - {"in doubt: few paths"} == set(
        legend
    )
    assert [axes.get_title() for axes in figure.axes] == titles
    places = [axes.get_subplotspec().get_geometry()[:3] for axes in figure.axes]
    assert places == [(side, side, index) for index in range(len(titles))]
    width, height = figure.get_size_inches()
    assert width == 3.5 * side and (2.7 if side == 1 else 4.3) < height < width + 0.6
    assert figure.axes[0].xaxis.get_transform().base == x_base
    assert figure.axes[0].get_yscale() == ("linear" if plot is rs.plot_local_slopes else "log")


def test_guides_have_their_slopes_and_start_from_the_data(stored):
    def line(figure, label):
        found = next(each for each in figure.axes[0].lines if each.get_label() == label)
        return found.get_xydata().T

    n, y = line(rs.plot_error_against_particles(stored), "slope $-1/2$")
    errors = stored.errors.query(
        "metric == 'final' and method == 'branching' and measure == 'physical'"
    ).query("particles in (8, 32)")
    first = errors.query("epsilon == 0.125 and particles == 8").rms.item()
    assert n.tolist() == [8, 32] and y == pytest.approx([first, first / 2])
    scaled = stored.scaled.query("metric == 'final' and method == 'branching'")
    lowest = min(
        (rows for _, rows in scaled.groupby("measure")), key=lambda r: r.scaled_rms.iloc[-1]
    )
    epsilon, y = line(rs.plot_error_against_epsilon(stored), GUIDES[1])
    assert epsilon.tolist() == [0.5, 0.125]
    assert y * (2 * epsilon) ** 0.25 == pytest.approx(0.75 * lowest.scaled_rms.iloc[0])
    assert line(rs.plot_local_slopes(stored), EXACT)[0] == pytest.approx([0.25])


@pytest.mark.parametrize("value, label", [(1, "1"), (0.3, "0.3"), (2**-12, "2⁻¹²"), (64, "2⁶")])
def test_powers_of_two_are_written_as_such(value, label):
    assert style.power_label(value) == label


@pytest.mark.parametrize("top, ticks", [(1.9, 5), (8, 5), (60, 6), (2000, 4)])
def test_a_short_logarithmic_axis_has_ticks_enough(top, ticks):
    axes = style.StyledFigure(figsize=(3.5, 2.7)).add_subplot()
    axes.margins(0)
    axes.plot([1, 2], [99, 100 * top])
    axes.set_yscale("log")
    style.plain_log_ticks(axes)
    assert sum(99 <= tick <= 100 * top for tick in axes.get_yticks()) == ticks


def test_the_page_states_the_accuracy_and_the_extinct_runs(stored):
    page, runs = page_of(stored, []), stored.errors.query("metric == 'final'")
    assert f"at most {100 * stored.errors.reference_share.max():.2g}% of any" in page
    change = stored.time_grid.query("metric == 'rms-sup'").change.max()
    assert f"raised rms-sup by at most {100 * change:.1f}%" in page
    outside = stored.errors.assign(admissible=stored.errors.particles > 8)
    count = (runs.particles <= 8).sum()
    assert "cell(s)" not in page
    assert f">{count} cell(s)" in page_of(dataclasses.replace(stored, errors=outside), [])
    errors = stored.errors.assign(extinct=(stored.errors.index == 0) * 2)
    page = page_of(dataclasses.replace(stored, errors=errors), [])
    assert re.findall(r"<td>(\d+) of (\d+)<", page) == [("2", str(errors.runs[0]))]


def test_a_report_has_only_the_files_that_its_study_fills(stored, tmp_path):
    names = output_names(store_rows(tmp_path, epsilon=0.5, particles=8, paths=2).read_manifest())
    assert not any("epsilon" in name or "slopes.p" in name for name in names)
    assert sum(name.endswith(".png") for name in output_names(stored.manifest)) == 8 + 7


def progress_at(times, monkeypatch):
    """A progress display whose clock reads these times in turn."""

    class Clock:
        monotonic = iter(times).__next__

    monkeypatch.setattr("ratestudy.execution.progress.time", Clock)
    return TerminalProgress()


def test_time_left_is_at_the_pace_since_the_first_result(monkeypatch, capsys):
    progress = progress_at([100, 130, 135, 150, 151], monkeypatch)
    progress.start(4)
    for _ in range(4):
        progress.advance()
    assert capsys.readouterr().err.splitlines()[1:] == [
        "1/4 tasks, 30 s elapsed",
        "3/4 tasks, 50 s elapsed, about 10 s left",
        "4/4 tasks, 51 s elapsed, about 0 s left",
    ]


def test_time_left_does_not_count_compiling(monkeypatch, capsys):
    progress = progress_at([100, 101, 131, 131.1, 145], monkeypatch)
    progress.start(9)
    for has_compiled in (False, True, False, False):
        progress.advance(has_compiled)
    assert capsys.readouterr().err.splitlines()[1:] == [
        "2/9 tasks, 31 s elapsed",
        "4/9 tasks, 45 s elapsed, about 35 s left",
    ]


@pytest.mark.parametrize("ratio", [1.3, 2.6, 3.1, 9, 11, 90])
@pytest.mark.parametrize("low", [0.0074, 1.04, 31.0])
def test_a_short_logarithmic_axis_has_two_numbers_to_read_it_by(low, ratio):
    axes = Figure().add_subplot(ymargin=0)
    axes.plot([1, 2], [low, low * ratio])
    axes.set_yscale("log")
    style.plain_log_ticks(axes)
    assert sum(low <= tick <= low * ratio for tick in axes.get_yticks()) >= 2
