"""Sequential quasi-Monte Carlo: its parts, its lack of bias, and its rate."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import ndtri

import ratestudy as rs
from ratestudy.filters.sqmc import quasi_normals
from ratestudy.kernels import sqmc
from tests.model.test_discrete import STANDARD
from tests.support import GIVEN, assert_mean, bump, diffusion, linear, model, model_in

ENGINES = {name: replace(rs.METHODS["sqmc"], engine=name) for name in ("plain", "compiled")}


def test_the_normal_quantile():
    probabilities = np.r_[np.geomspace(2.0**-53, 0.5, 2000), 1 - np.geomspace(1e-9, 0.5, 2000)]
    values = probabilities.copy()
    sqmc.to_normal(values)
    assert values == pytest.approx(ndtri(probabilities), abs=2e-9)


@given(arrays(float, st.integers(1, 200), elements=st.floats(-1e6, 1e6) | st.floats(0, 1e-3)))
def test_buckets_keep_every_point_and_put_it_near_its_place(x):
    out = np.empty(len(x))
    sqmc.sort_by_buckets(x, x.min(), x.max(), np.empty(3 * len(x) + 1, np.int32), out)
    ordered = np.sort(x)
    assert (np.sort(out) == ordered).all()
    lowest, highest = ordered.searchsorted(out), ordered.searchsorted(out, "right")
    assert (lowest - 24 <= np.arange(len(x))).all() and (np.arange(len(x)) < highest + 24).all()


@given(
    arrays(float, st.integers(1, 30), elements=st.sampled_from([0, 1e-9, 0.3, 7])),
    st.integers(1, 50),
)
def test_strata_pick_the_parent_under_each_point(weights, n):
    weights[0] += not weights.any()
    uniforms = np.random.default_rng(n).random(n + 1)
    parents = np.empty(n + 1, np.int64)
    sqmc.fill_strata(weights, weights.sum(), uniforms, parents)
    points = (np.arange(n) + uniforms[:n]) / n * weights.sum()
    assert list(parents[:n]) == list(np.cumsum(weights).searchsorted(points))


@pytest.mark.parametrize("dimension", [2, 3])
def test_hilberts_curve_goes_from_each_cell_to_a_neighbour(dimension):
    cells = np.indices((8,) * dimension).reshape(dimension, -1)
    keys = sqmc.hilbert_keys(cells.copy(), 3)
    assert sorted(keys) == list(range(8**dimension))
    assert (np.abs(np.diff(cells[:, keys.argsort()])).sum(axis=0) == 1).all()


@pytest.mark.parametrize("dimension", [1, 3])
def test_each_draw_alone_is_standard_normal(dimension, rng):
    draws = np.array([quasi_normals(5, dimension, rng) for _ in range(4000)])
    moments = np.stack([draws, draws**2 - 1, np.cos(2 * draws) - np.exp(-2)], axis=-1)
    assert_mean(moments, 0, resolution=0.12)
    assert_mean(draws[..., 0] * draws[..., -1], dimension == 1, resolution=0.12)


MIXTURE = rs.MixturePrior(
    weights=[1, 2], components=[rs.PointPrior(location=1), rs.NormalPrior(mean=-1, std=0.5)]
)
ODD = rs.Observations.from_measurements([0, 0.3, 0.3, 0.5, 0.8], [1, 0, 2, 9, 1], [0, 0, 0, 1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "problem, observed",
    [
        (model(prior=MIXTURE, sensors=[bump(0.5, height=2)]), rs.Observations(0.5, [1.1, -0.3])),
        (diffusion(rs.TanhDrift(gain=-2, slope=2), max_step=0.15, horizon=0.95), ODD),
        (diffusion(linear(-1, 0.5)), ODD),
    ],
    ids=["mixture", "chain", "linear"],
)
def test_unbiased_with_three_particles(problem, observed, engine, rng):
    exact = rs.solve_reference(problem, observed)
    runs = [rs.run_filter(problem, observed, 3, ENGINES[engine], rng=rng) for _ in range(1500)]
    values = [run.transform([0, 1]) / exact.mass for run in runs]
    assert_mean(values, exact.transform([0, 1]) / exact.mass, resolution=0.15)


def log_likelihood_errors(problem, observed, method, n, runs, rng):
    exact = rs.solve_reference(problem, observed).log_mass
    return np.array(
        [rs.run_filter(problem, observed, n, method, rng=rng).log_mass - exact for _ in range(runs)]
    )


@pytest.mark.parametrize("name", STANDARD)
def test_on_state_space_models_the_error_falls_far_faster_than_root_n(name, rng):
    problem, values, _ = STANDARD[name]
    few, many = (
        log_likelihood_errors(problem, rs.Observations(1, values), "sqmc", n, 40, rng)
        for n in (256, 4096)
    )
    assert_mean(np.expm1(many), 0)
    # Each RMS has a standard error of 11%, so the exponent's is 0.06.
    assert np.log(np.std(many) / np.std(few)) / np.log(16) < -0.5 - 3 * 0.06


def test_the_engines_are_about_as_accurate(rng):
    problem, values, _ = STANDARD["volatility"]
    plain, compiled = (
        log_likelihood_errors(problem, rs.Observations(1, values), method, 512, 100, rng).std()
        for method in ENGINES.values()
    )
    assert abs(np.log(compiled / plain)) < 4 * 0.1


@pytest.mark.parametrize("dimension, gain", [(2, 2.5), (3, 1.5)])
def test_the_hilbert_sort_beats_resampling_in_any_order(dimension, gain, rng):
    problem = model_in(dimension, sensors=[bump([0.3] * dimension, height=2)])
    observed = rs.Observations(0.25, [0.9, -0.2, 0.7, 0.1])
    even, plain = (
        log_likelihood_errors(problem, observed, method, 4096, 60, rng).std()
        for method in ("sqmc", "adaptive")
    )
    assert plain / even > gain


@pytest.mark.parametrize("engine", ENGINES)
def test_readings_change_nothing_that_follows_but_its_draws(engine, rng):
    readouts = [rs.Readout(0.3, 4), rs.Readout(0.5, 7), rs.Readout(0.5, 8), rs.Readout(1.0, 16)]
    problem = diffusion(linear(-1))
    for (time, seen), snapshot in zip(
        readouts, ENGINES[engine].run(problem, GIVEN, 8192, rng, readouts), strict=True
    ):
        part = rs.Observations(1 / 16, GIVEN.increments[:seen], times=np.arange(1, seen + 1) / 16)
        exact = rs.solve_reference(problem.model_copy(update={"horizon": time}), part)
        assert snapshot.cloud.transform([0, 1]) == pytest.approx(exact.transform([0, 1]), abs=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_signal_that_explodes_is_named(engine, rng):
    problem = diffusion({"kind": "polynomial", "coefficients": [0, 0, 0, 50]}, sensors=[bump()])
    with pytest.raises(rs.RatestudyError, match="the signal explodes"):
        rs.run_filter(problem, GIVEN, 64, ENGINES[engine], rng=rng)


def test_the_compiled_engine_says_what_it_needs(rng):
    with pytest.raises(rs.InputError, match="built-in model on a line"):
        rs.run_filter(model_in(2), GIVEN, 8, "sqmc", engine="compiled", rng=rng)
