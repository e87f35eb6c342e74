"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
import tomli_w

import ratestudy as rs
from ratestudy.analysis.paper import CLAIMS
from ratestudy.report.filters import remarks
from ratestudy.study.schema import METRICS
from ratestudy.study.templates import TEMPLATES
from tests.manual.api import api_page
from tests.manual.figures import PAGES, QUOTED, filled
from tests.manual.studies import tutorial_output
from tests.support import GIVEN, ROOT, cli, fill, model, write_study

pytestmark = pytest.mark.usefixtures("no_figures")


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


@pytest.fixture(autouse=True)
def beside_a_study(tmp_path, monkeypatch):
    write_study(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_library_page(tmp_path):
    names = {}
    exec("\n".join(blocks("library.md", "python")), names)
    assert names["results"].complete and (tmp_path / "rate.pdf").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in rs.__all__ if ">>>" in (getattr(rs, name).__doc__ or "")]
)
def test_examples_in_docstrings(name):
    names = {
        "ratestudy": rs,
        "np": np,
        "model": model(),
        "observed": GIVEN,
        "rng": np.random.default_rng(0),
    }
    example = doctest.DocTestParser().get_doctest(getattr(rs, name).__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
def test_the_command_page(tmp_path):
    for line in blocks("command.md", "sh")[0].splitlines():
        assert cli(*shlex.split(line, comments=True)[1:]).exit_code == 0, line
        shutil.copy(
            "study.toml", "s.toml"
        )  # smaller than the starter, which CI runs from the wheel
    assert (tmp_path / "filtered/filter.csv").exists()


@pytest.mark.slow
def test_the_filter_on_the_page_of_your_own(tmp_path):
    (tmp_path / "uneven.py").write_text(*blocks("your-own.md", "python"))
    (methods,) = blocks("your-own.md", "toml")
    study = re.sub(r"methods = .*\n", methods, blocks("study-file.md", "toml")[0])
    (tmp_path / "mine.toml").write_text(study.replace("paths = 32", "paths = 16"), encoding="utf-8")
    fill(tmp_path / "mine.toml", tmp_path / "answer")
    answers = rs.load_results(tmp_path / "answer").answers.set_index("method")
    assert answers.verdict["mine"] == "consistent"


@pytest.mark.slow
def test_the_example_of_your_own(tmp_path):
    fill(ROOT / "examples/mine.toml", tmp_path / "mine")
    results = rs.load_results(tmp_path / "mine")
    assert set(results.verdicts.query("claim == 'unbiased'").verdict) == {"consistent"}
    (fit,) = results.fits.query(
        "method == 'mine:Residual' and variable == 'particles'"
    ).itertuples()
    assert abs(fit.exponent + 0.5) < fit.high - fit.low


@pytest.mark.slow
def test_the_page_on_testing():
    names = {}
    exec("\n".join(blocks("testing.md", "python")), names)
    names["test_bootstrap"]("linear-gaussian")
    names["test_likelihood"]()


@pytest.mark.slow
def test_the_page_on_any_model(tmp_path, capsys):
    exec(*blocks("any-model.md", "python"), {})
    assert capsys.readouterr().out.startswith("adaptive converges")
    study, vary = blocks("any-model.md", "toml")
    shutil.copy(ROOT / "examples/epidemic.py", tmp_path)
    for text, reference_line in ((study, "4 runs of 32,768"), (study + vary, "none")):
        (tmp_path / "page.toml").write_text(text)
        assert f"Reference: {reference_line}" in cli("run", "page.toml", "--dry-run").output


@pytest.mark.slow
def test_the_example_of_a_whole_filter(tmp_path):
    fill(ROOT / "examples/whole.toml", tmp_path / "whole")
    results = rs.load_results(tmp_path / "whole")
    found = results.verdicts.query("verdict != 'not-applicable'")
    assert list(zip(found.claim, found.method, found.verdict, strict=True)) == [
        ("converges", "EnKF", "consistent"),
        ("converges", "inflated EnKF", "contradicted"),
    ]
    first, second = results.findings
    assert "deviations in the mean takes" in first
    assert "does not converge" in second and "takes" not in second


@pytest.mark.slow
def test_the_example_of_a_guided_filter(tmp_path):
    fill(ROOT / "examples/guided.toml", tmp_path / "guided")
    results = rs.load_results(tmp_path / "guided")
    found = results.verdicts.query("method == 'guided:Guided'").set_index("claim").verdict
    assert found["unbiased"] == "consistent" and found["converges"] == "consistent"
    guided, plain = results.errors.query("metric == 'mean' and particles == 1024").itertuples()
    assert guided.method == "guided:Guided" and guided.high < plain.low


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["", " / (0.9 * sqrt(2 * M_PI))"], ids=["right", "wrong"])
def test_the_wrapper_of_a_library(lost, tmp_path):
    source = (ROOT / "examples/languages/bootstrap.c").read_text(encoding="utf-8")
    (tmp_path / "bootstrap.c").write_text(source.replace(lost, ""), encoding="utf-8")
    subprocess.run(re.search("`(cc .*)`", page("other-languages.md"))[1].split(), check=True)
    # A process never loads a second library under one name.
    code = "\n".join(blocks("other-languages.md", "python")[:2])
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == bool(lost), done.stderr
    assert ("log-likelihood is 8.1 too high" in done.stderr) == bool(lost)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_wrapper_of_a_program(tmp_path):
    shutil.copy(ROOT / "examples/languages/bootstrap.R", tmp_path)
    model_code, _, wrapper = blocks("other-languages.md", "python")
    names = {}
    exec(model_code + wrapper, names)
    assert len(names["in_r"](np.array([0.3, -1e-7]), 50, np.random.default_rng(2))[0]) == 2


@pytest.mark.slow
def test_the_round_trip_of_errors_from_elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.report.writing.exhibits", lambda fits: ())
    init, before, after = blocks("other-languages.md", "sh")[0].splitlines()
    assert cli(*init.split()[1:]).exit_code == 0
    table = tomllib.loads((tmp_path / "ou.toml").read_text(encoding="utf-8"))
    table["sweep"] |= {"paths": 32, "epsilon": [0.25, 2**-6]}
    (tmp_path / "ou.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
    assert cli(*before.split()[1:]).exit_code == 0
    runpy.run_path(str(ROOT / "examples/other_language.py"))
    assert cli(*after.split()[1:]).exit_code == 0
    fits = pd.read_csv(tmp_path / "rates/fits.csv")
    assert ((fits.exponent - [0, -0.5] * 2).abs() < fits.high - fits.low).all()
    assert (fits.high - fits.low < 0.4).all()


@pytest.mark.parametrize("name", ["models.md", "records.md"])
def test_the_models_on_a_page(name, tmp_path):
    for index, block in enumerate(blocks(name, "toml")):
        (tmp_path / "m.toml").write_text(block)
        assert cli("simulate", "m.toml", "--epsilon", 1, "--out", f"{index}.csv").exit_code == 0
    assert (tmp_path / "0.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", TEMPLATES)
def test_each_standard_model_can_be_studied(name, tmp_path):
    assert cli("init", "m.toml", "--model", name).exit_code == 0 and f"`{name}`" in page(
        "models.md"
    )
    assert cli("run", "m.toml", "--dry-run").exit_code == 0


def test_init_leaves_another_module_of_the_same_name(tmp_path):
    (tmp_path / "growth_map.py").write_text("mine")
    refusal = cli("init", "m.toml", "--model", "growth")
    assert refusal.exit_code == 2 and "growth_map.py: exists already" in refusal.output
    assert (tmp_path / "growth_map.py").read_text() == "mine" and not (tmp_path / "m.toml").exists()


def test_the_api_page_is_that_of_the_docstrings():
    assert page("api.md") == api_page(), "run make docs"


@pytest.mark.parametrize("file", PAGES, ids=lambda file: file.name)
def test_quoted_figures_are_those_of_the_results(file):
    text = file.read_text(encoding="utf-8")
    assert text == filled(text), "run make docs"
    assert re.findall(r"\d\.\d+ \[-?\d\.\d+, ", QUOTED.sub("", text)) == []
    assert re.findall(r"(?m)^<!--[\w.-]*-->.+", text) == [], "Markdown would not set these lines"


def test_the_study_file_page():
    shipped = (ROOT / "studies/tutorial.toml").read_text(encoding="utf-8")
    assert blocks("study-file.md", "toml")[0] == shipped
    assert len(tutorial_output().split()) < 150


def test_the_shipped_tutorial_study_ranks_its_filters():
    results = rs.load_results(ROOT / "results/tutorial")
    needs = results.needs.set_index("method").typical_particles
    assert needs["sqmc"] < needs["adaptive"] < needs["multinomial"]
    assert set(results.answers.verdict) == {"consistent"} and not remarks(results)


def test_the_record_on_its_page(tmp_path):
    (tmp_path / "river.toml").write_text(*blocks("records.md", "toml"))
    (tmp_path / "flow.csv").write_text("year,volume\n1901,1100\n1902,950\n1903,1020\n")
    (tmp_path / "gauge.csv").write_text("date,level,flow\n1901-05-01,2,1100\n1901-05-02,1,950\n")
    variance = 300**2 + 38**2
    first_mean = 1000 + 100 * variance / (variance + 123**2)
    for command in blocks("records.md", "sh"):
        assert cli(*command.split()[1:]).exit_code == 0
        table = pd.read_csv(tmp_path / "filtered/filter.csv")
        assert table["mean"][0] == pytest.approx(first_mean)


def test_every_name_is_documented():
    for names, name in (
        (METRICS, "study-file.md"),
        (CLAIMS, "claims.md"),
        (rs.METHODS, "methods.md"),
    ):
        assert [word for word in names if f"`{word}`" not in page(name)] == []


@pytest.mark.parametrize("file", PAGES, ids=lambda file: file.name)
def test_links(file):
    for link in re.findall(r'(?:\]\(|src=")([^)"]+)', file.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = file.parent / path if path else file
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], link
