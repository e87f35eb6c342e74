"""The table that comes first, the lines under it, and the leading figure."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.report.charts import exhibits
from tests.calibration.bugs import Bootstrap
from tests.calibration.models import autoregression
from tests.calibration.trial import run
from tests.support import ROOT, cli, model, table_of

SWEEP = {"particles": [64, 256, 1024], "paths": 32, "replicates": 4}
METRICS = {"metrics": ["mean", "log-likelihood"]}
CHAIN = autoregression(5, decay=0.8, sigma=0.6, noise=0.9)


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("answer")
    methods = ["adaptive", "sqmc", {"name": Bootstrap("forgets its weights"), "label": "<b>a^-1"}]
    results = run(rs.Study(model=CHAIN, sweep=SWEEP | {"methods": methods}, error=METRICS), folder)
    return results, cli("report", folder).stdout, folder


@pytest.mark.slow
def test_the_table_comes_first_and_fits(reported):
    results, printed, _ = reported
    table, _, *lines, _ = printed.split("\n\n")
    rows = [re.split(r"\s{3,}", line.strip()) for line in table.splitlines()[-3:]]
    assert [row[:2] for row in rows] == [["adaptive", "yes"], ["sqmc", "yes"], ["<b>a^-1", "NO"]]
    assert [len(row) for row in rows] == [7, 7, 5] and max(map(len, table.splitlines())) <= 100
    fit = results.fits.iloc[0]
    assert (
        rows[0][2]
        == f"n^{fit.typical_exponent:.2f} ± {fit.typical_high - fit.typical_exponent:.2f}"
    )
    assert float(rows[0][3]) == pytest.approx(results.errors.typical[2], rel=0.05)
    needed = float(rows[0][5].replace(",", "").partition("*")[0])
    assert needed == pytest.approx(results.needs.typical_particles[0], rel=0.05)
    assert len(lines) == 1 and lines[0].startswith("<b>a^-1: Its mean is off")
    assert len(printed.split()) < 150 and table.splitlines()[-1].rstrip() in repr(results)


def test_the_page_leads_with_the_same_table_and_keeps_labels_as_text(reported):
    results, _, folder = reported
    page = (folder / "report.html").read_text(encoding="utf-8")
    first = re.search(r"(?s)<table.*?</table>", page)[0]
    cells = re.findall(r"<t[dh].*?>(.*?) ?</t[dh]>", re.sub("</?span.*?>|</sup>", "", first))
    expected = [
        *table_of(results).headings,
        *(str(cell) for row in table_of(results).rows for cell in row),
    ]
    assert [html.unescape(cell.replace("<sup>", "^")) for cell in cells] == expected
    assert "<b>a^" not in page and "a<sup>" not in page
    assert page.index("</table>") < page.index("<img") < page.index("<h2>")


def test_nothing_is_said_that_does_not_concern_the_study(reported):
    _, printed, folder = reported
    latex = (folder / "exponents.tex").read_text()
    assert "Paper" not in latex and "Measure" not in latex and "Exponent, typical error" in latex
    assert not re.search("claim|ε|mass|RMS|norm|sweep", printed.partition("Report:")[0])


@pytest.mark.slow
def test_a_study_in_discrete_time_has_no_word_of_continuous_time(tmp_path, no_figures):
    vary = {"model.signal.sigma": [0.5, 2]}
    sweep = {
        "methods": ["crisan-lyons", "adaptive"],
        "particles": [16, 64],
        "paths": 16,
        "vary": vary,
    }
    error = {"metrics": ["final", "standardised", "log-likelihood"]}
    results = run(rs.Study(model=CHAIN, sweep=sweep, error=error), tmp_path)
    shown = [repr(results), *results.findings, *(each.caption for each, _ in exhibits(results))]
    shown += [(tmp_path / name).read_text("utf-8") for name in ("report.html", "exponents.tex")]
    assert not re.findall(r".{20}(?:ε|epsilon|\bmeasures?\b|ladder|\bmass).{20}", " ".join(shown))


def test_every_count_has_its_interval(reported):
    results, printed, folder = reported
    answers = pd.read_csv(folder / "answers.csv")[:2]
    for name in ("target", "unit"):
        low, value, high = (answers[f"{name}_{end}"] for end in ("low", "particles", "high"))
        assert (low <= value).all() and (value < high).all()
    assert set(answers.target_metric) == {"mean"}
    assert list(answers.unit_high) == pytest.approx(list(results.likelihood.unit_high[:6:3]))
    assert re.search(r"(?m)^adaptive .* [\d,]+\* ± \d+% ", printed)
    assert re.search(
        r"particles \(95% interval [\d,]+ to [\d,]+; extrapolated\)", results.findings[0]
    )


def test_the_leading_figure_has_its_ticks_at_the_sizes_and_its_bars_apart(reported):
    results, *_ = reported
    by_size, by_time = rs.plot_typical_error(results).axes
    assert [tick.get_text() for tick in by_size.get_xticklabels()] == ["64", "256", "1,024"]
    means = results.errors.query("metric == 'mean'")
    for axes, table in ((by_size, means), (by_time, results.timeline)):
        bars = np.array(
            [bar for each in axes.containers for bar in each.lines[2][0].get_segments()]
        )
        assert bars[..., 1] == pytest.approx(table[["typical_low", "typical_high"]].to_numpy())
        assert len(set(bars[:, 0, 0])) == len(bars)
        assert axes.get_ylim()[0] < bars[..., 1].min() < bars[..., 1].max() < axes.get_ylim()[1]


def test_slopes_against_cpu_time_are_those_of_the_tables(reported):
    results, *_ = reported
    timed = results.errors.merge(results.timings).set_index(["method", "metric"]).sort_index()
    labels = [
        text.get_text() for text in rs.plot_work_precision(results, typical=True).legends[0].texts
    ]
    for row in results.cpu_slopes.itertuples():
        cells = np.log(timed.loc[(row.method, row.metric), ["cpu_seconds", "typical"]])
        assert row.exponent == pytest.approx(np.polyfit(cells.cpu_seconds, cells.typical, 1)[0])
        assert row.metric != "mean" or f"{row.method} (slope {row.exponent:.2f})" in labels


@pytest.mark.slow
def test_each_varied_value_has_its_row_and_its_exact_curve(tmp_path, no_figures):
    sweep = SWEEP | {"methods": "adaptive", "paths": 16, "vary": {"model.signal.sigma": [0.5, 2]}}
    results = run(rs.Study(model=CHAIN, sweep=sweep, error=METRICS), tmp_path)
    printed = cli("report", tmp_path).stdout
    assert re.findall(r"(?m)^adaptive, (sigma = [\d.]+) ", printed) == ["sigma = 0.5", "sigma = 2"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "of sigma" not in page and "& sigma &" not in (tmp_path / "exponents.tex").read_text()
    lines = {line.get_label(): line for line in rs.plot_likelihood_variance(results).axes[0].lines}
    axes = lines["variance 1"].axes
    curves = [line for line in axes.lines if line.get_label() == "σ²/n, exact"]
    assert [c.get_color() for c in curves] == [bars[0].get_color() for bars in axes.containers]
    assert list(lines["variance 1"].get_ydata()) == [1, 1]


def test_several_undecided_filters_get_one_piece_of_advice(tmp_path, no_figures):
    sweep = SWEEP | {"methods": ["systematic", "multinomial"], "particles": [4, 16], "paths": 16}
    run(rs.Study(model=autoregression(3, noise=0.1), sweep=sweep, error=METRICS), tmp_path)
    printed = cli("report", tmp_path).stdout
    assert printed.count("Too few particles") == 2 and printed.count("sweep.") == 1


@pytest.mark.slow
def test_a_mean_that_symmetry_makes_exact_does_not_lead(tmp_path):
    """The model is symmetric, so coarse steps leave its mean right, and not its spread."""
    methods = [{"name": "coarse", "order": 1, "base": "sqmc", "step": 0.5}, "adaptive"]
    sweep = {"methods": methods, "epsilon": 2**-4, "particles": [4096, 65536], "paths": 16}
    study = rs.Study(model=model(), sweep=sweep, error={"metrics": "standardised"})
    results = run(study, tmp_path)
    of_mean = results.outputs.query("output == 'mean'").typical.min()
    errors = results.errors.query("particles == 65536")
    assert list(results.answers.error) == pytest.approx(list(errors.typical))
    assert results.answers.error.min() > 50 * of_mean and not results.answers.exact.any()
    assert next(exhibits(results))[0].name == "error_vs_particles"


def test_a_method_that_is_biased_by_design_is_not_called_exact():
    results = rs.load_results(ROOT / "results/coarse")
    answers = results.answers.assign(exact=results.answers.method != "lazy")
    rates = [row[2] for row in table_of(replace(results, answers=answers)).rows]
    assert len(rates) == 9 and all(rate.startswith("n^") for rate in rates)


def path(cloud, exact):
    return 0.3


def test_a_users_metric_keeps_its_name_on_a_record(tmp_path, no_figures):
    sweep = {"methods": "adaptive", "particles": [64, 256], "record": rs.Observations(1, [0.3, 1])}
    run(rs.Study(model=CHAIN, sweep=sweep, error={"metrics": path}), tmp_path)
    assert ":path error does not fall" in cli("report", tmp_path).stdout
    assert ":run" not in json.dumps(json.loads((tmp_path / "verdicts.json").read_text("utf-8")))


@pytest.mark.parametrize(
    "name, metric, heading",
    [
        ("tutorial", "mean", "n for error 0.01 in the mean"),
        ("methods", "standardised", "n for standardised error 0.01"),
    ],
)
def test_a_count_says_which_error_it_is_for(name, metric, heading):
    results = rs.load_results(ROOT / "results" / name)
    counted = results.answers.dropna(subset="target_particles")
    assert set(counted.target_metric) == {metric} and heading in table_of(results).headings
    assert metric in results.findings[0].partition(" takes ")[0].rpartition(". A ")[2]
