"""Figures as a paper needs them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ratestudy as rs
from ratestudy.report.charts import exhibits
from ratestudy.report.plotting import draw_plot
from tests.calibration.models import autoregression
from tests.calibration.trial import run
from tests.support import ROOT


def shipped(name):
    return rs.load_results(ROOT / "results" / name)


def points(axes):
    return {bars.get_label(): bars.lines[0].get_ydata() for bars in axes.containers}


def test_the_marks_of_doubt_can_be_left_out():
    results = rs.load_results(ROOT / "tests/fixtures/format-1")
    marked, plain = (rs.plot_error_against_epsilon(results, doubts=d) for d in (True, False))
    for figure, has_marks in ((marked, True), (plain, False)):
        assert any("in doubt" in text.get_text() for text in figure.legends[0].texts) == has_marks
        assert any(line.get_marker() == "x" for line in figure.axes[0].lines) == has_marks
    assert plain.axes[0].get_ylim() == marked.axes[0].get_ylim()
    np.testing.assert_equal(points(plain.axes[0]), points(marked.axes[0]))


def test_a_gain_is_a_ratio_of_mean_squares_and_its_interval_covers_it(rng):
    n = np.repeat([100, 400, 1600, 6400], 400)
    sizes = {"$plain": 3.0, "better": 1.5, "worse": 6.0}
    runs = pd.concat(
        pd.DataFrame({"method": name, "particles": n, "error": rng.normal(0, size / n**0.5)})
        for name, size in sizes.items()
    )
    fits = rs.fit_errors(runs)
    (axes,) = rs.plot_gain(fits).axes
    rms = fits.errors.set_index("method").rms
    assert points(axes)["better"] == pytest.approx(
        (rms["$plain"].values / rms["better"].values) ** 2
    )
    ends = [np.array(bars.lines[2][0].get_segments())[..., 1] for bars in axes.containers]
    logs = np.log(np.concatenate([ends[0] / 4, ends[1] * 4]))
    # A ratio of two means of 400 squares has the relative standard error √(4/400).
    assert np.ptp(logs, axis=1).mean() == pytest.approx(2 * 1.96 * 0.1, rel=0.1)
    assert np.abs(logs.mean(axis=1)).max() < 4 * 0.1
    assert r"\$plain (baseline)" in [line.get_label() for line in axes.lines]
    with pytest.raises(rs.InputError, match='did you mean "better"'):
        rs.plot_gain(fits, "beter")


@pytest.mark.parametrize("baseline", ["lazy", "order 1"])
def test_gains_pair_the_varied_values_and_a_method_that_has_none(baseline):
    results = shipped("coarse")
    axes = Figure().add_subplot()
    rs.plot_gain(results, baseline, ax=axes)
    errors = results.errors[~(results.errors.varied < 0.5)].set_index("method").rms
    other = "order 1" if baseline == "lazy" else "lazy"
    assert len(points(axes)) == 8
    expected = (errors[baseline].values / errors[other].values) ** 2
    assert points(axes)[f"{other}, step = 0.5"] == pytest.approx(expected)


def test_in_the_headline_each_exact_curve_has_its_colour_and_the_guides_meet_no_series():
    (axes,) = rs.plot_error_against_epsilon(shipped("theorem4")).axes
    lines = {line.get_label(): line for line in axes.lines}
    for bars in axes.containers:
        assert lines[f"exact, {bars.get_label()}"].get_color() == bars.lines[0].get_color()
    lowest = np.min(list(points(axes).values()), axis=0)
    guides = [line.get_ydata() for line in axes.lines if line.get_label().startswith("slope")]
    assert len(guides) == 2 and all((guide < 0.9 * lowest[-len(guide) :]).all() for guide in guides)


@pytest.mark.slow
def test_many_varied_values_make_no_tall_figure_and_it_says_what_is_left_out():
    vary = {"model.signal.sigma": [0.5 + k / 16 for k in range(20)]}
    sweep = {"methods": ["adaptive", "multinomial"], "particles": [8, 32], "paths": 2, "vary": vary}
    error = {"metrics": ["mean", "log-likelihood"]}
    results = run(rs.Study(model=autoregression(3), sweep=sweep, error=error), None)
    for exhibit, shown in exhibits(results):
        figure = draw_plot(exhibit.plot, shown, exhibit.metric, exhibit.typical)
        assert figure.get_figheight() < 8
        if "varied" in exhibit.name:
            assert {len(line) for line in points(figure.axes[0]).values()} == {20}
        else:
            assert figure.legends[0].get_title().get_text() == "6 of the 20 varied values"


def test_results_that_each_have_one_epsilon_share_a_panel():
    pair = {name: shipped(name) for name in ("tutorial", "coarse")}
    pair["coarse"] = replace(pair["coarse"], errors=pair["coarse"].errors.query("method == 'lazy'"))
    (axes,) = rs.plot_error_against_particles(pair).axes
    assert len(points(axes)) == 4
