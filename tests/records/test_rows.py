"""Records as they come: rows that lack a sensor, have error bars, or share a time."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy.stats import multivariate_normal

import ratestudy as rs
from tests.support import cli

WALK = {
    "horizon": 5,
    "prior": {"kind": "normal", "mean": 0, "std": 1},
    "signal": {"kind": "diffusion", "sigma": 0.5},
    "sensors": [{"kind": "linear", "gain": 1}],
}
TWO = WALK | {"sensors": [{"kind": "linear", "gain": 1}, {"kind": "linear", "gain": 1, "noise": 2}]}
DISCRETE = WALK | {"signal": {"kind": "discrete", "sigma": 0.5}}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Drawing is slow, and is tested elsewhere.
    monkeypatch.setattr("ratestudy.records.command.plot_density", lambda *arguments: None)
    monkeypatch.setattr("ratestudy.records.command.render", lambda figure: {})


def write_model(keys, reference="auto"):
    with open("m.toml", "wb") as file:
        tomli_w.dump({"model": keys, "reference": {"method": reference}}, file)


def run_on(text, *options):
    with open("y.csv", "w") as file:
        file.write(text)
    return cli("filter", "m.toml", "y.csv", "--measurements", "--out", "out", *options)


def filtered(text, *options):
    result = run_on(text, *options)
    assert result.exit_code == 0, result.output
    return pd.read_csv("out/filter.csv")


def log_likelihood(times, values, noises):
    """Of measurements of WALK, from their joint normal law."""
    covariance = 1 + np.minimum.outer(times, times) / 4 + np.diag(np.square(noises))
    return multivariate_normal(cov=covariance).logpdf(values)


# A model, a file and options. Then the times, values and noises that those mean.
RECORDS = {
    "lacks a sensor": (
        (TWO, "time,y1,y2\n1,0.5,\n2,,1.5\n3,,\n4,1.1,0.2\n", "--missing", "skip"),
        ([1, 2, 4, 4], [0.5, 1.5, 1.1, 0.2], [1, 2, 1, 2]),
    ),
    "error bars": (
        (WALK, "time,y,err\n1,0.5,0.4\n2,3,5\n4,1.1,0.7\n", "--y-error", "err", "--start", 0),
        ([1, 2, 4], [0.5, 3, 1.1], [0.4, 5, 0.7]),
    ),
    "shared times": (
        (WALK, "time,y\n1,0.5\n1,0.9\n2,1.1\n2,0.2\n3,0.4\n"),
        ([1, 1, 2, 2, 3], [0.5, 0.9, 1.1, 0.2, 0.4], [1] * 5),
    ),
    "prior at the first": (
        (WALK, "time,y\n11,0.5\n12,0.9\n14,1.1\n", "--start", "first"),
        ([0, 1, 3], [0.5, 0.9, 1.1], [1] * 3),
    ),
    "one column of steps": (
        (DISCRETE, "y\n0.5\n0.9\n1.1\n"),
        ([1, 2, 3], [0.5, 0.9, 1.1], [1] * 3),
    ),
    "trading days": (
        (DISCRETE, "date,y\n2020-01-02,0.5\n2020-01-03,0.9\n2020-01-06,1.1\n"),
        ([1, 2, 3], [0.5, 0.9, 1.1], [1] * 3),
    ),
}


@pytest.mark.parametrize(
    ("reference", "method", "within"),
    [("auto", "reference", 1e-9), ("grid", "reference", 2e-6), ("auto", "adaptive", 0.05)],
)
@pytest.mark.parametrize("name", RECORDS)
def test_the_likelihood_of_each_kind_of_record(name, reference, method, within):
    (keys, text, *options), meant = RECORDS[name]
    write_model(keys, reference)
    table = filtered(text, *options, "--method", method, "--particles", 40_000)
    assert table.log_likelihood.iloc[-1] == pytest.approx(log_likelihood(*meant), abs=within)


@pytest.mark.parametrize("bar", ["0", "-1", ""])
def test_an_error_bar_that_is_no_size_is_refused_with_its_line(bar):
    write_model(WALK)
    refusal = run_on(f"time,y,err\n1,0.5,1\n2,3,{bar}\n3,1,1\n", "--y-error", "err")
    assert refusal.exit_code == 2 and "y.csv" in refusal.output and "line 3" in refusal.output


def test_a_value_that_is_no_count_is_refused_with_its_file():
    write_model(WALK | {"sensors": [{"kind": "linear", "gain": 1, "law": "poisson"}]})
    refusal = run_on("time,y\n1,2\n2,0.5\n3,1\n")
    assert refusal.exit_code == 2 and "y.csv, under the model of m.toml: sensors" in refusal.output


@pytest.mark.parametrize("other", ["--cumulative", "--increments"])
def test_values_are_of_one_kind(other):
    write_model(WALK)
    refusal = run_on("time,y\n1,2\n2,0.5\n3,1\n", other)
    assert refusal.exit_code == 2 and "give only one of" in refusal.output


def test_the_command_and_the_function_give_one_table():
    write_model(WALK)
    written = filtered("time,y\n1,0.5\n2,0.9\n3,1.1\n")
    observed = rs.Observations.from_measurements([1, 2, 3], [0.5, 0.9, 1.1])
    table = rs.filter_record(rs.load_study("m.toml").model, observed)
    pd.testing.assert_frame_equal(written, table, check_dtype=False)


def test_a_method_takes_parameters_and_gives_its_effective_size():
    write_model(WALK)
    text = "time,y\n" + "".join(f"{k},0.{k}\n" for k in range(1, 9))
    never, always = (
        filtered(text, "--method", method, "--particles", 2000).effective_size
        for method in ("adaptive(threshold=0)", '{ name = "adaptive", threshold = 1 }')
    )
    assert never.iloc[-1] < 600 < 1200 < always.iloc[-1] <= 2000
    for method, cause in (("adaptive(treshold=1)", "treshold"), ("adaptive(1)", "write param")):
        refusal = run_on(text, "--method", method)
        assert refusal.exit_code == 2 and cause in refusal.output


def test_a_loop_of_your_own_is_not_given_rows_that_it_would_misread():
    class Own:
        def run(self, model, observed, particles, rng, readouts):
            yield from ()

    observed = rs.Observations(1, [0.5, 0.9], noise=[1, 2])
    with pytest.raises(rs.InputError, match="asks_the_law"):
        rs.filter_record(rs.Model(**WALK), observed, Own())


@pytest.mark.parametrize("name", ["volatility", "counts", "growth", "linear-gaussian"])
def test_what_is_simulated_is_filtered(name):
    cli("init", "m.toml", "--model", name)
    assert cli("simulate", "m.toml", "--out", "y.csv").exit_code == 0
    assert cli("filter", "m.toml", "y.csv", "--out", "out", "--level", 0.999).exit_code == 0
    truth, table = pd.read_csv("y.csv"), pd.read_csv("out/filter.csv")
    x, low, high = (
        t.filter(regex=f"^{n}").iloc[:, 0]
        for t, n in zip((truth, table, table), ("x", "low", "high"), strict=True)
    )
    assert list(table.time) == list(truth.time) and x.between(low, high).mean() > 0.9
