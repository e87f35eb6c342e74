"""What the terminal and the page lead with."""

import re

import numpy as np
import pytest

import ratestudy as rs
from ratestudy.measures.frequencies import SobolevWeight
from ratestudy.report.description import describe
from tests.support import SMALL, assert_mean, cli, model, results_of, standard_of
from tests.synthetic import power_law, store_rows

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "words"),
    [
        (-0.25, "grows faster than the ε^(-1/8) that Kouritzin and Sun's Theorem 4(i) and"),
        (-0.1, "within the ε^(-1/8)"),
    ],
)
def test_the_finding_comes_first(order, words, tmp_path):
    store_rows(tmp_path, power_law(order))
    first, *_ = cli("report", tmp_path).stdout.splitlines()
    fit = rs.load_results(tmp_path).fits.iloc[0]
    assert (
        first.startswith(f"The RMS error of branching goes like ε^{fit.exponent:.3f} [")
        and words in first
    )
    assert ("agrees with the order" in first) == (order == -0.25)
    page = (tmp_path / "report.html").read_text()
    assert page.index("goes like") < page.index("exponent of ε") < page.index("against the data")


def test_a_partial_result_finds_nothing(tmp_path):
    store_rows(tmp_path, lose=True)
    assert rs.load_results(tmp_path).findings == [
        "This result is partial, so it decides nothing yet."
    ]


@pytest.mark.slow
def test_the_particles_named_give_the_error_promised(tmp_path, rng):
    sweep = {"methods": ["adaptive"], "epsilon": 0.25, "particles": [16, 64, 256], "paths": 200}
    results = results_of(
        tmp_path, {"sweep": sweep | {"batch": 1024}, "error.metrics": "normalised"}
    )
    (need,) = results.needs.itertuples()
    squares = []
    for _ in range(300):
        observed = rs.SamplePath(model(), [0.25], rng).observe(0.25)
        cloud = rs.run_filter(model(), observed, round(need.particles), "adaptive", rng=rng)
        squares.append(
            standard_of(rs.solve_reference(model(), observed)).squared_distance(cloud, -5)
        )
    assert_mean(np.array(squares) / SobolevWeight(-5, 1).total / 0.01**2, 1, resolution=0.4)
    printed = cli("report", tmp_path / "out").stdout
    assert re.search(r"(?m)^adaptive +yes", printed)
    assert "Theorem" not in printed and "not-applicable" not in printed
    assert "Theorem" not in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_many_methods_are_grouped_by_family_in_two_columns(tmp_path):
    methods = [*rs.METHODS, {"name": "ssp", "threshold": 0.5, "label": "rare ssp"}]
    results = results_of(tmp_path, {"sweep.methods": methods, "sweep.paths": 2})
    for plot in (
        rs.plot_error_against_epsilon,
        rs.plot_error_against_particles,
        rs.plot_work_precision,
    ):
        figure = plot(results)
        legends = [axes.get_legend() for axes in figure.axes]
        found = {
            each.get_title().get_text(): {t.get_text() for t in each.texts} for each in legends
        }
        assert found["carrying weights"] == {
            "adaptive",
            "weighted",
            "threshold-branching",
            "lazy",
            "rare ssp",
        }
        assert sorted(len(each.texts) for each in legends) == [1, 3, 4, 4, 5]
        assert figure.get_figwidth() == 7
        assert len({axes.get_ylim() for axes in figure.axes}) == 1


@pytest.mark.slow
def test_a_figure_shows_itself_and_saves_without_type_3_fonts(tmp_path):
    figure = rs.plot_error_against_epsilon(results_of(tmp_path))
    assert figure._repr_png_().startswith(b"\x89PNG")
    for name in ("figure.pdf", "figure.eps"):
        figure.savefig(tmp_path / name)
        assert not re.search(rb"/Type3|/FontType 3 ", (tmp_path / name).read_bytes())


def test_the_model_in_formulas():
    terms = [{"axis": 1, "coefficient": -1, "powers": [2, 1]}]
    problem = rs.Model(
        horizon=2,
        signal=rs.DiffusionSignal(
            sigma=0.5, drift=rs.PolynomialDrift(coefficients=[0, 2], terms=terms)
        ),
        prior=rs.NormalPrior(mean=[1, 0], covariance=[[1, 0.5], [0.5, 1]]),
        sensors=[
            rs.LinearSensor(gain=[1, -2], offset=3, noise=0.1),
            rs.PolynomialSensor(coefficients=[0, 0, 0, -0.8], axis=1),
            rs.WindowedLinearSensor(center=[1, 0], width=2),
        ],
    )
    text = " ".join(describe(rs.Study(model=problem, sweep=SMALL["sweep"])).values())
    for formula in (
        "σ = 0.5 and b(x) = (2x₁, 2x₂ - x₁²x₂), by Euler steps of at most 0.015625",
        "mean (1, 0) and covariance ((1, 0.5), (0.5, 1))",
        "h₁(x) = x₁ - 2x₂ + 3, with its noise multiplied by 0.1; h₂(x) = -0.8x₂³;",
        "h₃(x) = (x₁ - 1)·exp(-|x - (1, 0)|²/8)",
    ):
        assert formula in text
    assert (
        "Brownian motion, with the variance 1 in"
        in describe(rs.Study(model=model(), sweep=SMALL["sweep"]))["Signal"]
    )
