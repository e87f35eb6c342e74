"""Several results in one page, and on the user's own axes."""

import shutil

import pandas as pd
import pytest
from matplotlib.figure import Figure

import ratestudy as rs
from ratestudy.report.answer import shared_finding
from tests.support import ROOT, cli, contents, fill, write_study

PLOTS = [name for name in rs.__all__ if name.startswith("plot_") and name != "plot_gain"]
EVERYTHING = {
    "error.metrics": ["final", "log-likelihood", "increment"],
    "sweep.vary": {"model.sensors[0].height": [1, 2]},
    "sweep.lines": [{"scale": 4, "power": 0.5}],
}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("compared")
    for seed, name in enumerate(["=a", "<b>$"]):
        fill(write_study(root, EVERYTHING | {"seed": seed}, f"{name}.toml"), root / name)
    return [root / "=a", root / "<b>$"]


@pytest.fixture(scope="module")
def pair(folders):
    return list(map(rs.load_results, folders))


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_several_results_on_the_axes_that_it_is_given(name, pair):
    figure = Figure(figsize=(5, 2))
    mine, other = figure.subplots(1, 2)
    assert getattr(rs, name)(pair, ax=mine) is figure
    labels = [text.get_text() for text in mine.get_legend().get_texts()]
    assert any(label.startswith("=a") for label in labels)
    assert any(label.startswith(r"<b>\$") for label in labels)
    assert figure.axes == [mine, other] and not other.lines and not figure.legends
    assert list(figure.get_size_inches()) == [5, 2]


def test_each_result_keeps_its_own_points(pair):
    axes = rs.plot_error_against_epsilon({"one": pair[0], "two": pair[1]}).axes[0]
    drawn = {bars.get_label(): list(bars.lines[0].get_ydata()) for bars in axes.containers}
    table = pair[1].scaled.query("metric == 'final' and varied == 2")
    assert len(drawn) == 4 and drawn["two, height = 2"] == list(table.scaled_rms)


def test_users_text_stays_text_and_results_are_left_alone(folders, tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.report.writing.exhibits", lambda comparison: ())
    before = contents(folders[0])
    assert cli("compare", *folders, "--out", tmp_path).exit_code == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$" in page and "<b>$" not in page.replace("<b>&lt;b&gt;$", "")
    assert set(pd.read_csv(tmp_path / "fits.csv").result) == {"'=a", "<b>$"}
    assert cli("compare", *folders, "--out", folders[0]).exit_code == 2
    assert "named twice" in cli("compare", folders[0], folders[0], "--out", tmp_path).stderr
    assert contents(folders[0]) == before


@pytest.mark.slow
def test_the_two_shipped_studies_judge_theorem_and_corollary_on_one_page(tmp_path):
    for name in ("theorem4", "corollary5"):
        shutil.copytree(ROOT / "results" / name, tmp_path / name, ignore=lambda *_: ["rows"])
    result = cli(
        "compare", tmp_path / "theorem4", tmp_path / "corollary5", "--out", tmp_path / "both"
    )
    lines = result.stdout.splitlines()
    for title, where in (("Theorem 4(i) ", "theorem4"), ("Corollary 5(i) ", "corollary5")):
        (line,) = (line for line in lines if line.startswith(title))
        assert f"contradicted in {where}" in line
    assert len(lines) < 32 and "not measured" not in result.stdout.lower()
    assert "None of these studies measures Equation (2) with a rate." in lines
    assert "In doubt" not in (tmp_path / "both/report.html").read_text(encoding="utf-8")
    assert (tmp_path / "both/figures/error_vs_epsilon.pdf").exists()
    assert "only compares" in cli("check", tmp_path / "both").stdout


@pytest.mark.slow
def test_the_page_of_make_study_states_its_finding_and_names_what_it_draws(tmp_path):
    rs.compare_results([ROOT / "results/theorem4", ROOT / "results/corollary5"], tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "error grows like ε<sup>-1/4</sup>, not the paper&#x27;s ε<sup>-1/8</sup></h1>" in page
    assert "for corollary5 it is the largest change in the error" in page


@pytest.mark.parametrize(
    ("method", "bound", "quarter", "title"),
    [
        ("branching", "contradicted", "consistent", "grows like ε^(-1/4)"),
        ("branching", "contradicted", "inconclusive", "grows faster than"),
        ("branching", "inconclusive", "consistent", None),
        ("branching", "consistent", "contradicted", None),
        ("mine", "contradicted", "consistent", None),
    ],
)
def test_a_title_says_no_more_than_every_result_found(method, bound, quarter, title):
    def verdicts(method, *found):
        claims = ["theorem-4-i", "quarter-rate"]
        return pd.DataFrame({"claim": claims, "method": method, "verdict": found})

    clear = verdicts("branching", "contradicted", "consistent")
    finding = shared_finding([clear, verdicts(method, bound, quarter)])
    assert title in finding if title else not finding


@pytest.mark.parametrize("version", [1, 3, 4])
def test_tables_without_rows_compare_as_the_rows_do(version, tmp_path):
    stored = ROOT / f"tests/fixtures/format-{version}"
    shutil.copytree(stored, tmp_path / "bare", ignore=lambda *_: ["rows"])
    errors = rs.compare_results([stored, tmp_path / "bare"]).errors.set_index("result")
    assert errors.rms["bare"].to_numpy() == pytest.approx(errors.rms[stored.name].to_numpy())
    (tmp_path / "bare/errors.csv").write_text("method,rms\nbranching,lost")
    with pytest.raises(rs.InputError, match="tables cannot be read"):
        rs.compare_results([tmp_path / "bare"])


@pytest.mark.slow
def test_tables_without_rows_give_the_same_finding(tmp_path):
    methods = {"sweep.methods": ["adaptive"], "error.metrics": ["standardised"]}
    study = write_study(tmp_path, methods | {"error.target": 0.1})
    assert cli("run", study, "--out", tmp_path / "whole").exit_code == 0
    shutil.copytree(tmp_path / "whole", tmp_path / "bare", ignore=lambda *_: ["rows"])
    whole, bare = (rs.load_results(tmp_path / name) for name in ("whole", "bare"))
    assert "error of 0.1 posterior standard deviations in the mean takes" in whole.findings[-1]
    assert bare.findings == whole.findings and repr(bare) == repr(whole)
