"""What a user meets at a Python prompt: messages, figures and printed results."""

import ast
import html
import pickle
import re
import threading

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import ratestudy as rs
from ratestudy.report.charts import exhibits
from ratestudy.report.plotting import draw_plot
from ratestudy.study.metrics import METRICS
from ratestudy.wording import percent_above
from tests.support import GIVEN, ROOT, cli, fill, model, write_study

SWEEP = {"epsilon": 1, "particles": 8, "paths": 2}
# Only the command reaches these, so they may name its flags.
OF_THE_COMMAND = {"cli.py", "command.py", "simulation.py", "export.py"}


def test_overwriting_is_named_as_its_reader_writes_it_and_says_what_survives(tmp_path):
    def study(threshold):
        methods = ["branching", {"name": "adaptive", "threshold": threshold, "label": "mine"}]
        return write_study(tmp_path, {"sweep.methods": methods})

    out = tmp_path / "out"
    assert fill(study(0.5), out) == 64
    effect = "which discards 32 runs of mine and keeps 32 runs of branching"
    with pytest.raises(rs.InputError, match=f"pass overwrite=True, {effect}$"):
        rs.run_study(study(0.2), out)
    assert f"pass --overwrite, {effect}" in cli("run", study(0.2), "--out", out).stderr
    assert effect in cli("run", study(0.2), "--out", out, "--dry-run").stdout
    assert fill(study(0.2), out, overwrite=True) == 32
    with pytest.raises(rs.InputError, match="64 runs of branching, mine and keeps no runs"):
        rs.run_study(write_study(tmp_path, {"seed": 9}), out)


def test_other_options_are_named_as_arguments():
    table = pd.DataFrame({"size": [1, 2], "loss": [0.1, 0.2]})
    with pytest.raises(rs.InputError, match="with error=, and particles= or epsilon="):
        rs.fit_errors(table)
    with pytest.raises(rs.InputError, match="error='--lost': there is no such column"):
        rs.fit_errors(table, error="--lost")
    with pytest.raises(rs.InputError, match="method='adaptiv': did you mean"):
        rs.filter_record(model(), GIVEN, "adaptiv")


def test_no_message_that_python_can_meet_spells_out_a_flag():
    for file in (ROOT / "ratestudy").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant) and file.name not in OF_THE_COMMAND:
                assert not re.search(r"(?<!\S)--[a-z]|\s--$", str(node.value)), (file, node.value)


@pytest.mark.parametrize(
    "make, message",
    [
        (
            lambda: rs.NormalPrior(mean=0, sdt=1),
            'NormalPrior: sdt: unknown key: did you mean "std"',
        ),
        (lambda: model(horizon=-1), "Model: horizon: must be a finite number > 0, not -1"),
        (lambda: model(sensors=[{"kind": "bump"}]), "Model: sensors[0].center: is missing"),
        (lambda: rs.Study(model=model(), sweep=SWEEP, title=3), "title: must be a string, not 3"),
        (lambda: rs.Study(model=model(), sweep=SWEEP, gamma=-5), "belongs in [error]"),
        (lambda: setattr(model(), "horizon", 2), "Model: horizon: cannot be changed"),
    ],
)
def test_a_constructor_refuses_in_plain_words(make, message):
    with pytest.raises(rs.InputError) as caught:
        make()
    error = caught.value
    assert message in str(error) and error.__suppress_context__
    assert not re.search("pydantic|validation error|type=|Input should", f"{error} {error!r}")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


@pytest.fixture(scope="module")
def results():
    return rs.load_results(ROOT / "results/theorem4")


@pytest.fixture
def open_figures():
    pyplot.close("all")
    yield lambda: [pyplot.figure(number) for number in pyplot.get_fignums()]
    pyplot.close("all")


def test_pyplot_has_our_figure_to_show_and_the_users_own_stays_current(results, open_figures):
    first = rs.plot_error_against_epsilon(results)
    assert open_figures() == [first]
    own, axes = pyplot.subplots()
    assert rs.plot_local_slopes(results, ax=axes) is own
    second = rs.plot_local_slopes(results)
    assert pyplot.gcf() is own and open_figures() == [first, own, second]


def test_figures_need_no_closing(results, open_figures, tmp_path):
    figures = [rs.plot_disturbed(results) for _ in range(22)]
    assert open_figures() == figures[-12:]
    figures[0].savefig(tmp_path / "first.pdf")
    assert (tmp_path / "first.pdf").stat().st_size > 1000


def test_reports_and_other_threads_leave_pyplot_alone(results, open_figures):
    drawn = [draw_plot(exhibit.plot, shown) for exhibit, shown in exhibits(results)]
    thread = threading.Thread(target=lambda: drawn.append(rs.plot_disturbed(results)))
    thread.start()
    thread.join()
    assert len(drawn) > 2 and open_figures() == []


def test_axes_have_words_and_captions_the_formula(results):
    assert all("{}" in metric.label and "$" not in metric.label for metric in METRICS.values())
    exhibit, shown = next(exhibits(results))
    assert draw_plot(exhibit.plot, shown).axes[0].get_ylabel() == "√n × RMS error"
    assert exhibit.caption.endswith("That error is √E‖μⁿ - μ‖² at the horizon.")


def test_results_print_their_answer_and_a_notebook_shows_the_same(results, rng):
    n = np.repeat([100, 400, 1600], 40)
    runs = {"particles": n, "error": rng.random(len(n)), "method": np.tile(np.arange(20), 6)}
    compared = rs.compare_results([ROOT / "results/coarse", ROOT / "results/volatility"])
    for each in (results, compared, rs.fit_errors(pd.DataFrame(runs))):
        lines = repr(each).splitlines()
        assert max(map(len, lines)) <= 100 and each.findings[0][:30] in lines[0]
        in_html = html.unescape(re.sub("<.*?>", " ", each._repr_html_()))
        assert re.findall(r"[a-z]{3,}", in_html) == re.findall(r"[a-z]{3,}", unwarned(each))
    assert len(repr(results).splitlines()) <= 30 and ".fits" not in repr(results)
    assert "inconclusive" not in repr(results)  # of claims that it does not measure


def unwarned(results):
    return repr(results).replace("Warning: ", "")


@given(st.floats(1e-6, 10))
def test_a_bound_is_never_rounded_down(bound):
    assert bound * (1 - 1e-8) <= float(percent_above(bound)[:-1]) / 100 <= 1.11 * bound
