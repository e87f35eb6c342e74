"""States with named parts, observations of any kind, and feedback. Each model is an autoregression
in disguise, so that Kalman's filter knows the right answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import ratestudy as rs
from tests.functions import bootstrap
from tests.state_spaces import (
    DECAY,
    NOISE,
    PUSH,
    STEERING,
    autoregression,
    detections,
    dropouts,
    kalman,
    named,
    steered,
)
from tests.support import assert_mean, cli

QUICK = {"particles": [64, 256, 1024], "paths": 16, "tolerance": 0.1}


def changed(**functions):
    return autoregression().model_copy(update=functions)


def assert_filters_as(model, observed, exact, rng, method="adaptive"):
    runs = [rs.run_filter(model, observed, 1000, method, rng=rng) for _ in range(30)]
    ratios = np.exp([run.log_mass - exact["log_likelihood"] for run in runs])
    assert_mean(ratios, 1, resolution=0.2)
    assert_mean([run.moments()[0] for run in runs], exact["mean"][-1], resolution=0.1)


def drawn(model, rng):
    observed = rs.SamplePath(model, [1], rng).observe(1)
    return observed, model.problem.bind(observed).as_given()


@pytest.mark.parametrize("method", ["adaptive", "sqmc", "branching"])
@pytest.mark.parametrize("container", [dict, np.ndarray, np.recarray])
def test_a_state_with_named_parts_is_filtered_as_its_statistic(container, method, rng):
    model = named(container)
    observed, y = drawn(model, rng)
    assert model.d1 == 1 and rs.SamplePath(model, [1], rng).signal(1).shape == (7, 1)
    assert_filters_as(model, observed, kalman(y), rng, method)


PARTS = st.tuples(
    st.sampled_from([(), (2,), (2, 3)]), st.sampled_from(["bool", "int32", "float32"])
)


@given(
    parts=st.dictionaries(st.sampled_from("abc"), PARTS, min_size=1),
    container=st.sampled_from([dict, np.ndarray, np.recarray]),
    n=st.integers(1, 4),
)
def test_named_parts_come_back_as_they_were_given(parts, container, n):
    made = []

    def initial(n, rng):
        states = np.empty(n, [(name, dtype, shape) for name, (shape, dtype) in parts.items()])
        for name in parts:
            states[name] = rng.integers(9, size=states[name].shape)
        as_dict = {name: states[name] for name in parts}
        made.append(as_dict if container is dict else states.view(container))
        return made[-1]

    model = rs.StateSpaceModel(
        horizon=1,
        initial=initial,
        transition=lambda x, k, rng: x,
        log_density=lambda y, x, k: 0,
        statistic=lambda x: x[min(parts)],
    )
    functions = model.problem.functions_on(model.problem.bind(rs.Observations(1, [0.3])))
    rng = np.random.default_rng(4)
    moved = functions.transition(functions.initial(n, rng), 1, rng)
    assert type(moved) is container
    for name in parts:
        np.testing.assert_array_equal(moved[name], made[-1][name][:n], strict=True)
    np.testing.assert_array_equal(functions.statistic(moved), moved[min(parts)], strict=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"statistic": None}, r"say what a filter estimates .* x\['level'\]"),
        ({"statistic": lambda x: x}, "statistic returned a dict"),
        (
            {"transition": lambda x, k, rng: {"level": x["level"]}},
            "just the parts 'level' and 'age'",
        ),
        (
            {"transition": lambda x, k, rng: x | {"age": x["age"] + 0.5}},
            "at step 1, transition, in 'age', returned numbers that do not fit",
        ),
        ({"angles": (1,)}, "the statistic has 1 coordinate"),
    ],
)
def test_a_fault_in_named_parts_is_named(change, message):
    with pytest.raises(rs.InputError, match=message):
        rs.check_filter("adaptive", named().model_copy(update=change))


def test_a_filter_is_judged_on_a_part_of_the_state():
    def level(observations, particles, rng, shift=0):
        return kalman(observations)["mean"] + shift + rng.normal(0, particles**-0.5, 6)

    assert rs.check_filter(level, named(), **QUICK).verdict == "consistent"
    shifted = rs.check_filter({"name": level, "shift": 0.2}, named(), **QUICK)
    assert shifted.verdict == "contradicted"


def test_sensors_that_drop_out_are_weighed_by_what_is_left(rng):
    observed, y = drawn(dropouts(), rng)
    assert set(np.isnan(y).sum(axis=1)) == {0, 1, 2}
    assert_filters_as(dropouts(), observed, kalman(y), rng)
    from_a_file = rs.Observations(1, y, np.isnan(y))
    assert_filters_as(dropouts(), from_a_file, kalman(y), rng)


def test_observations_may_differ_in_length(rng):
    observed, y = drawn(detections(), rng)
    assert isinstance(y, list) and len(set(map(len, y))) > 1
    assert_filters_as(detections(), observed, kalman(y), rng)


def test_an_observation_may_be_a_dict(rng):
    model = changed(
        observe=lambda x, k, rng: {"value": rng.normal(x, NOISE), "unit": ["m"] * len(x)},
        log_density=lambda y, x, k: norm.logpdf(y["value"], x, NOISE),
    )
    observed, y = drawn(model, rng)
    assert y[0]["unit"] == "m"
    assert_filters_as(model, observed, kalman([each["value"] for each in y]), rng)


def test_a_row_of_nan_is_weighed_only_if_observe_draws_such_rows(rng):
    """This sensor is silent below 1, so silence is news."""
    silent = changed(
        observe=lambda x, k, rng: np.where(x < 1, np.nan, rng.normal(x, NOISE)),
        log_density=lambda y, x, k: np.where((x < 1) == np.isnan(y), 0.0, -np.inf),
    )
    record = rs.Observations(1, np.zeros(6), missing=np.ones(6))
    assert rs.run_filter(silent, record, 200, "multinomial", rng=rng).positions.max() < 1
    skipped = rs.run_filter(autoregression(), record, 200, "multinomial", rng=rng)
    assert skipped.mass == pytest.approx(1)


def test_a_gap_is_skipped_though_the_signal_alone_would_run_away(rng):
    growing = changed(
        transition=lambda x, k, rng: rng.normal(x * np.maximum(np.abs(x) / 3, 0.5) ** 4, 0.1),
        log_density=lambda y, x, k: np.where(np.abs(x) < 2, 0.0, -np.inf),
    )
    record = rs.Observations(1, np.zeros(6), missing=np.arange(6) == 4)
    assert rs.run_filter(growing, record, 200, "multinomial", rng=rng).mass > 0.9


def test_a_density_that_cannot_take_nan_is_told_so(rng):
    model = dropouts().model_copy(update={"log_density": lambda y, x, k: x - y.sum()})
    with pytest.raises(rs.InputError, match="should leave out a value that is missing"):
        rs.check_filter("adaptive", model)


def test_a_transition_gets_the_observations_before_its_step(rng):
    observed, y = drawn(steered(), rng)
    assert_filters_as(steered(), observed, kalman(y, STEERING), rng)
    shocks = []
    for path in (rs.SamplePath(steered(), [1], rng) for _ in range(200)):
        x, y = path.signal(1)[:, 0], path.observe(1).increments[:, 0]
        shocks.append(x[2:] - DECAY * x[1:-1] - np.cos(np.arange(2, 7)) + STEERING * y[:-1])
    assert_mean(np.square(shocks).ravel(), PUSH**2, resolution=0.1)


def test_even_an_empty_past_has_the_shape_of_the_observations(rng):
    shapes = set()

    def transition(x, k, rng, past):
        shapes.add((k, past.shape))
        return rng.normal(x)

    model = dropouts().model_copy(update={"transition": transition, "horizon": 2})
    rs.run_filter(model, drawn(model, rng)[0], 5, "adaptive", rng=rng)
    assert shapes == {(1, (0, 2)), (2, (1, 2))}


@pytest.mark.slow
@pytest.mark.parametrize("make", [dropouts, detections, steered])
def test_a_check_takes_such_a_model(make):
    def exact(observations):
        return kalman(observations, STEERING * (make is steered))

    for reference in ("auto", exact):
        rs.assert_converges(bootstrap, make(), reference=reference, **QUICK)
    wrong = rs.check_filter({"name": bootstrap, "bug": "adds 0.3"}, make(), **QUICK)
    assert "gains a constant" in wrong.causes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["named", "dropouts", "detections", "steered"])
def test_a_study_takes_such_a_model(name, tmp_path, no_figures):
    sweep = {"particles": [64, 256, 1024], "paths": 16, "replicates": 4}
    study = rs.Study(model=f"tests.state_spaces:{name}", sweep=sweep)
    rs.run_study(study, tmp_path, progress=False, workers=1)
    assert rs.load_results(tmp_path).answers.verdict.tolist() == ["consistent"]


def test_simulate_writes_what_a_table_can_hold(tmp_path):
    for name, code in (("dropouts", 0), ("detections", 2)):
        (tmp_path / "m.toml").write_text(f'model = "tests.state_spaces:{name}"')
        done = cli("simulate", tmp_path / "m.toml", "--out", tmp_path / f"{name}.csv")
        assert done.exit_code == code, done.output
    assert "no table can hold them" in done.output
    assert ",nan," in (tmp_path / "dropouts.csv").read_text()
