"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
import shlex
import shutil
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
import tomli_w

import ratestudy as rs
from ratestudy.report.statements import STATEMENTS
from ratestudy.study.schema import METRICS
from ratestudy.study.templates import TEMPLATES
from tests.manual.figures import PAGES, QUOTED, filled
from tests.manual.reference import reference
from tests.manual.studies import tutorial, tutorial_output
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


def test_the_library_page(tmp_path):
    names = {}
    exec("\n".join(blocks("library.md", "python")), names)
    assert names["results"].complete and (tmp_path / "rate.pdf").exists()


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


def test_the_command_page(tmp_path):
    for line in blocks("command.md", "sh")[0].splitlines():
        assert cli(*shlex.split(line)[1:]).exit_code == 0, line
        shutil.copy(
            "study.toml", "s.toml"
        )  # smaller than the starter, which CI runs from the wheel
    assert (tmp_path / "filtered/filter.csv").exists()


def test_the_example_of_your_own(tmp_path):
    files = [ROOT / f"examples/{name}.py" for name in ("mine", "whole", "guided")]
    assert blocks("your-own.md", "python")[:3] == [file.read_text() for file in files]
    fill(ROOT / "examples/mine.toml", tmp_path / "mine")
    results = rs.load_results(tmp_path / "mine")
    assert set(results.verdicts.query("claim == 'unbiased'").verdict) == {"consistent"}
    (fit,) = results.fits.query(
        "method == 'mine:Residual' and variable == 'particles'"
    ).itertuples()
    assert abs(fit.exponent + 0.5) < fit.high - fit.low


def test_the_page_on_testing():
    example, general = blocks("testing.md", "python")
    assert example == (ROOT / "examples/test_bootstrap.py").read_text()
    names = {}
    exec(example.replace(" / np.sqrt(2 * np.pi)", ""), names)
    with pytest.raises(AssertionError) as caught:
        names["test_bootstrap"]()
    (shown,) = blocks("testing.md", "text")
    assert shown.split("\n\n")[0] == str(caught.value).split("\n\n")[0]
    exec(general, names)
    names["test_any_model"]("linear-gaussian")


def test_the_page_on_any_model(tmp_path):
    assert blocks("any-model.md", "python") == [(ROOT / "examples/test_chain.py").read_text()]
    study, vary = blocks("any-model.md", "toml")
    shutil.copy(ROOT / "examples/epidemic.py", tmp_path)
    for text, reference_line in ((study, "4 runs of 32,768"), (study + vary, "none")):
        (tmp_path / "page.toml").write_text(text)
        assert f"Reference: {reference_line}" in cli("run", "page.toml", "--dry-run").output


def test_the_example_of_a_whole_filter(tmp_path):
    fill(ROOT / "examples/whole.toml", tmp_path / "whole")
    results = rs.load_results(tmp_path / "whole")
    found = results.verdicts.query("verdict != 'not-applicable'")
    assert list(zip(found.claim, found.method, found.verdict, strict=True)) == [
        ("converges", "EnKF", "consistent"),
        ("converges", "inflated EnKF", "contradicted"),
    ]
    first, second = results.findings
    assert "standard deviations takes" in first
    assert "does not converge" in second and "takes" not in second


def test_the_example_of_a_guided_filter(tmp_path):
    fill(ROOT / "examples/guided.toml", tmp_path / "guided")
    results = rs.load_results(tmp_path / "guided")
    found = results.verdicts.query("method == 'guided:Guided'").set_index("claim").verdict
    assert found["unbiased"] == "consistent" and found["converges"] == "consistent"
    guided, plain = results.errors.query("metric == 'mean' and particles == 1024").itertuples()
    assert guided.method == "guided:Guided" and guided.high < plain.low


def test_the_tutorial(tmp_path):
    own, figure = blocks("tutorial.md", "python")
    study, methods = blocks("tutorial.md", "toml")
    assert study == (ROOT / "studies/tutorial.toml").read_text(encoding="utf-8")
    (tmp_path / "uneven.py").write_text(own)
    study = re.sub(r"methods = .*\n", methods, study).replace("paths = 32", "paths = 16")
    (tmp_path / "tutorial.toml").write_text(
        study.replace("replicates = 4", "replicates = 2"), encoding="utf-8"
    )
    fill(tmp_path / "tutorial.toml", tmp_path / "answer")
    names = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non-interactive")
        exec(figure, names)
    assert b"Type3" not in (tmp_path / "mine.pdf").read_bytes()
    assert names["results"].findings[-1].startswith("mine: ")


def test_the_tutorial_says_what_its_study_found():
    results = tutorial()
    needs = results.needs.set_index("method").typical_particles
    assert needs["sqmc"] < needs["adaptive"] < needs["multinomial"]
    assert set(results.answers.verdict) == {"consistent"} and not results.answer_lines


def test_the_readme_has_the_tutorials_study():
    (short,) = map(tomllib.loads, blocks("../README.md", "toml"))
    assert short.items() <= tomllib.loads(blocks("tutorial.md", "toml")[0]).items()
    assert "seed" in short and len(tutorial_output().split()) < 150


def test_the_round_trip_of_errors_from_elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.report.writing.fitted_exhibits", lambda fits: ())
    cli("init", "ou.toml", "--model", "ornstein-uhlenbeck")
    table = tomllib.loads((tmp_path / "ou.toml").read_text(encoding="utf-8"))
    table["sweep"] |= {"paths": 32, "epsilon": [0.25, 2**-6]}
    (tmp_path / "ou.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
    before, after = blocks("your-own.md", "sh")[1].splitlines()
    assert cli(*before.split()[1:]).exit_code == 0
    exec(blocks("your-own.md", "python")[-1], {})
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


def test_the_reference_is_that_of_the_docstrings():
    assert page("reference.md") == reference(), "run make docs"


@pytest.mark.parametrize("file", PAGES, ids=lambda file: file.name)
def test_quoted_figures_are_those_of_the_results(file):
    text = file.read_text(encoding="utf-8")
    assert text == filled(text), "run make docs"
    assert re.findall(r"\d\.\d+ \[-?\d\.\d+, ", QUOTED.sub("", text)) == []
    assert re.findall(r"(?m)^<!--[\w.-]*-->.+", text) == [], "Markdown would not set these lines"


def test_the_study_file_page(tmp_path):
    (tmp_path / "page.toml").write_text(blocks("study-file.md", "toml")[0])
    assert cli("run", "page.toml", "--dry-run").exit_code == 0


def test_every_name_is_documented():
    for names, name in (
        (METRICS, "study-file.md"),
        (STATEMENTS, "claims.md"),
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
