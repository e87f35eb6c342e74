"""A cause of doubt is told once, and where the number stands."""

import html
import re
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.analysis.paper import CLAIMS
from ratestudy.report.document import Footnotes
from ratestudy.report.phrases import as_settings
from tests.support import ROOT, cli, fill, words_of, write_study
from tests.synthetic import power_law, store_rows

pytestmark = pytest.mark.usefixtures("no_figures")


def shown(folder):
    """What the terminal prints, and the text of the page."""
    printed = cli("report", folder).stdout
    page = (folder / "report.html").read_text(encoding="utf-8")
    return printed, html.unescape(re.sub(r"<sup>(.*?)</sup>", r"^(\1)", page))


def test_too_few_paths_are_told_once(tmp_path):
    sweep = {"sweep.methods": ["branching", "adaptive", "lazy"], "sweep.particles": [16, 64, 256]}
    sweep["sweep.epsilon"] = [0.25, 0.125, 0.0625]
    fill(write_study(tmp_path, sweep), tmp_path / "out")
    for text in shown(tmp_path / "out"):
        assert text.count("few paths") == 1 and text.count("sweep.paths = 32") == 1
        assert "(in doubt)" not in text and "fits.csv" not in text
    assert "few paths" in (tmp_path / "out/exponents.tex").read_text()  # which stands alone


def test_a_doubt_has_its_reason_beside_it_and_brackets_need_no_table(tmp_path):
    store_rows(tmp_path, study={"error": {}}, onset=(1, 0.01))
    printed, _ = shown(tmp_path)
    finding = printed.splitlines()[0]
    assert re.search(r"\] \(in doubt: at these ε too little of .* grows with 1/ε\) and n", finding)
    assert "95% intervals" in finding and "Brackets are" not in printed


def test_what_was_not_measured_takes_one_line(tmp_path):
    store_rows(tmp_path, study={"error": {}})
    printed, page = shown(tmp_path)
    (line,) = (line for line in printed.splitlines() if "Corollary" in line)
    assert "Corollary 5(i), Corollary 5(ii) or Equation (2)" in line
    assert 'error.metrics = ["final", "rms-sup"]' in page


def test_only_a_page_with_the_papers_claims_cites_the_paper():
    pages = [ROOT / "results" / name / "report.html" for name in ("theorem4", "tutorial")]
    cited = ["Numbered claims are from" in page.read_text(encoding="utf-8") for page in pages]
    assert cited == [True, False]


def test_verdicts_that_share_a_doubt_share_a_line_and_advice_that_serves_them_all(tmp_path):
    store_rows(tmp_path, rms=power_law(-0.1), onset=(1, 0.01))
    results = rs.load_results(tmp_path)
    undecided = results.verdicts.query("reason == 'before-onset'")
    (cause,) = re.findall(r"(?m)^- (.*?): ", repr(results))
    assert cause == "Theorem 4(i); Corollary 5(i); Quarter rate; Declared order"
    finest = min((advice["sweep.epsilon"] for advice in undecided.advice), key=min)
    assert as_settings({"sweep.epsilon": finest}) in words_of(results)


def test_a_need_in_doubt_says_why(tmp_path):
    sweep = {"sweep.methods": ["adaptive"], "sweep.paths": 16, "sweep.particles": [4, 8, 16]}
    fill(write_study(tmp_path, sweep | {"error.target": 0.9}), tmp_path / "out")
    results = rs.load_results(tmp_path / "out")
    (need,) = results.needs.itertuples()
    assert not need.confirmed and "convergence is not shown" in need.flag
    assert f"In doubt: {need.flag}." in shown(tmp_path / "out")[1]


@given(st.lists(st.sets(st.sampled_from("abcdefghijk")), max_size=8))
def test_marks_tell_which_causes_a_number_has(flags):
    footnotes = Footnotes()
    marks = [footnotes.mark(sorted(each)) for each in flags]
    causes = dict(re.fullmatch(r"(.+) In doubt: (.)\.", n.text).groups() for n in footnotes.notes())
    assert "*" not in "".join(marks)
    assert [footnotes.mark(sorted(each)) for each in flags[::-1]] == marks[::-1]  # in a later table
    assert [{causes[one] for one in re.findall(r"\D\d*", mark)} for mark in marks] == flags


def test_the_verdict_on_equation_2_is_never_shown_without_its_caveat():
    caveat = CLAIMS["equation-2"].proviso
    folder = ROOT / "results/boundary"
    results = rs.load_results(folder)
    assert caveat in words_of(results)
    assert results.verdicts.set_index("claim").sentence["equation-2"].endswith(caveat)
    assert "never states" in results.findings[0]
    always_seen = re.sub(r"(?s)<details.*?</details>", "", (folder / "report.html").read_text())
    assert "The paper never states a rate for Equation (2)" in always_seen
    assert caveat in " ".join((ROOT / "docs/rate.md").read_text(encoding="utf-8").split())


def test_an_interval_in_doubt_does_not_flatten_the_figure():
    results = rs.load_results(ROOT / "results/theorem4")
    errors = results.errors.copy()
    errors.loc[0, ["high", "flag"]] = 1e9, "heavy tails"
    figure = rs.plot_error_against_particles(replace(results, errors=errors))
    assert figure.axes[0].get_ylim()[1] < 10 * errors.rms.max()
    assert "in doubt: heavy tails" in [text.get_text() for text in figure.legends[0].texts]
