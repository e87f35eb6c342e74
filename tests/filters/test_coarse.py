"""Coarse steps: their orders, their blocks, and the methods that they run."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.filters.bases import BASES
from ratestudy.filters.blocks import FIRST, LAST, BlockLaw, BlockReader
from tests.support import (
    DOUBLE_WELL,
    GIVEN,
    ROOT,
    assert_mean,
    bump,
    cli,
    diffusion,
    fill,
    linear,
    model,
    model_in,
    write_study,
)

THETA = np.arange(0, 6, 0.25)
WEIGHTS = np.where(THETA, 2, 1) * (1 + THETA**2) ** -5.0


def coarse(**fields):
    return replace(rs.METHODS["coarse"], **fields)


class OnGrid:
    """A base with no noise, for a linear signal on a line: only the bias of the steps is left."""

    asks_the_law = reads_times = True

    def run(self, model, observed, particles, rng, readouts):
        x = np.linspace(-9, 9, 301)[:, None]
        masses = np.exp(-((x[:, 0] / model.prior.std[0]) ** 2) / 2)
        masses, seen, now = masses / masses.sum(), 0, 0.0

        def moved(time):
            if time <= now:
                return masses
            step = model.signal.transition_from(x, time - now)
            kernel = np.exp(-((x.T - step.mean) ** 2) / (2 * step.covariance))
            return masses @ (kernel / kernel.sum(axis=1, keepdims=True))

        for readout in readouts:
            while seen < readout.seen:
                masses = moved(observed.time_of(seen + 1))
                masses *= np.exp(model.law.log_ratio(x, observed, seen))
                seen, now = seen + 1, observed.time_of(seen + 1)
            yield rs.Snapshot(rs.AtomicMeasure(x, moved(readout.time)))


def relative_errors(problem, methods, particles=1, paths=24, epsilon=2**-10):
    squares = []
    for path in range(paths):
        rng = np.random.default_rng(path)
        observed = rs.SamplePath(problem, [epsilon], rng).observe(epsilon)
        exact = rs.solve_reference(problem, observed, 1e-8).transform(THETA)
        clouds = [rs.run_filter(problem, observed, particles, each, rng=rng) for each in methods]
        gaps = np.array([cloud.transform(THETA) - exact for cloud in clouds])
        squares.append(np.abs(gaps) ** 2 @ WEIGHTS / (np.abs(exact) ** 2 @ WEIGHTS))
    return np.sqrt(np.mean(squares, axis=0))


# From a separate implementation on a grid, with 4, 8, 16 and 32 blocks. Its order 2 on the first
# model lacks the part of Q that depends on h, which about halves the error.
@pytest.mark.slow
@pytest.mark.parametrize(
    "problem, order, known",
    [
        (model(), 1, [1.4e-2, 7.7e-3, 4.5e-3, 2.1e-3]),
        (model(), 2, np.array([1.4e-3, 3.4e-4, 8.2e-5, 2.1e-5]) / 2),
        (diffusion(linear(-0.5)), 1, [2.8e-2, 1.5e-2, 8.6e-3, 4.6e-3]),
        (diffusion(linear(-0.5)), 2, [2.1e-3, 5.0e-4, 1.2e-4, 3.0e-5]),
    ],
)
def test_the_bias_has_its_order_and_its_known_size(problem, order, known):
    blocks = np.array([4, 8, 16, 32])
    errors = relative_errors(
        problem, [coarse(step=1 / b, order=order, base=OnGrid()) for b in blocks]
    )
    assert np.abs(np.log2(errors / known)).max() < 1
    assert -np.polyfit(np.log(blocks), np.log(errors), 1)[0] == pytest.approx(order, abs=0.2)


def test_order_2_holds_for_several_sensors_in_the_plane_with_correlated_noise():
    """Both filters of a linear model are normal, so their moments can be had without particles."""
    problem = diffusion(
        linear([[-0.5, 1], [-1, 0]]),
        [[1, 0], [0.7, 0.6]],
        prior=rs.NormalPrior(mean=[0.5, 0], std=[0.7, 0.7]),
        sensors=[
            rs.LinearSensor(gain=[1, 0.5], noise=0.8),
            rs.LinearSensor(gain=[1, -1], offset=1),
        ],
    )
    line = np.linspace(-6, 6, 41)
    x = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    features = np.c_[np.ones(len(x)), x, -(x[:, :, None] * x[:, None]).reshape(-1, 4) / 2]

    def mean_by_blocks(observed, count):
        blocks = BlockReader(observed, (0.8, 1.0), 2).whole_blocks(1 / count)
        law = BlockLaw(problem.problem, problem.signal.noise_matrix.T, 1 / count)
        mean, covariance = np.array([0.5, 0]), 0.49 * np.eye(2)
        matrix, _, noise = problem.signal.transition(1 / count)
        for edge, terms in enumerate(blocks.at_edges):
            if edge:
                mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + noise
            quadratic = np.linalg.lstsq(features, law.weigh(x, terms))[0]
            precision = np.linalg.inv(covariance)
            covariance = np.linalg.inv(precision + quadratic[3:].reshape(2, 2))
            mean = covariance @ (precision @ mean + quadratic[1:3])
        return mean

    gaps = []
    for path in range(12):
        observed = rs.SamplePath(problem, [2**-10], np.random.default_rng(path)).observe(2**-10)
        exact = rs.solve_reference(problem, observed, method="kalman").mean
        gaps.append([mean_by_blocks(observed, count) - exact for count in (4, 32)])
    long, short = np.sqrt(np.square(gaps).mean(axis=(0, 2)))
    assert np.log(long / short) / np.log(8) == pytest.approx(2, abs=0.2)


def test_eulers_chain_keeps_the_order():
    problem = diffusion(DOUBLE_WELL, 0.7, max_step=0.25)
    methods = [coarse(step=step, base="sqmc") for step in (1 / 4, 1 / 16)]
    long, short = relative_errors(problem, methods, particles=4096, paths=4)
    assert long / short > 10


@given(st.integers(1, 40), st.floats(0.01, 3), st.integers(0, 99), st.booleans())
def test_a_blocks_terms_are_their_definition(steps, step, seed, is_even):
    rng = np.random.default_rng(seed)
    times = 0.1 * np.arange(1, steps + 1) if is_even else np.sort(rng.random(steps).round(1))
    absent, noise = rng.random((steps, 2)) < 0.2, rng.uniform(0.5, 2, (steps, 2))
    observed = rs.Observations(0.1, rng.normal(size=(steps, 2)), absent, times=times, noise=noise)
    blocks = BlockReader(observed, (2.0, 1.0), 2).whole_blocks(step)
    y = observed.increments * [2, 1] / observed.noise**2
    d = 0.1 * ~absent * [4, 1] / observed.noise**2
    assert (np.diff(blocks.edges) > 0).all() and (is_even or blocks.edges[-1] == steps)
    for b, terms in enumerate(blocks.terms):
        rows = slice(*blocks.edges[b : b + 2])
        gaps = observed.gaps[rows]
        u = np.cumsum(gaps) / gaps.sum() if gaps.any() else 1 + gaps
        assert terms[LAST, :, :2] == pytest.approx(np.c_[u @ y[rows], u @ d[rows]])
        assert terms[FIRST, :, :2] == pytest.approx(np.c_[(1 - u) @ y[rows], (1 - u) @ d[rows]])
        to_end = np.cumsum(np.c_[y, d][rows][::-1], axis=0)[::-1]
        about = to_end - gaps @ to_end / (gaps.sum() or 1)
        whole = (gaps * about.T) @ about
        matrices = np.stack([whole[:2, :2], whole[:2, 2:], whole[2:, 2:]], axis=-1)
        assert terms[FIRST, :, 3:] == pytest.approx(matrices.reshape(2, 6), abs=1e-9)


def test_the_compiled_weights_are_the_plain_ones(rng):
    sensors = [
        bump(0.3, 0.7, 2),
        rs.WindowedLinearSensor(center=-0.2, width=1.5, noise=0.5),
        rs.PolynomialSensor(coefficients=[1, 0.5, 0, -0.2]),
    ]
    observed = rs.Observations(1 / 32, rng.normal(0, 0.2, (32, 3)))
    terms = BlockReader(observed, (1, 0.5, 1), 2).whole_blocks(0.25).at_edges
    law = BlockLaw(model(sensors=sensors).problem, np.array([[0.6], [-0.9]]), 0.25)
    x = rng.normal(size=(700, 1))
    assert law.log_weights(x, terms[1]) == pytest.approx(law.weigh(x, terms[1]), abs=1e-7)


def test_a_step_that_is_far_too_long_gives_a_poor_answer_and_not_a_wild_one(rng):
    problem = diffusion(linear(-0.5), sensors=[rs.LinearSensor(gain=1, noise=0.05)])
    observed = rs.SamplePath(problem, [2**-8], rng).observe(2**-8)
    cloud = rs.run_filter(problem, observed, 4096, coarse(step=0.5, base="sqmc"), rng=rng)
    mean, covariance = cloud.moments()
    assert abs(mean - rs.solve_reference(problem, observed).moments()[0]) < 1 > covariance


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("base", BASES)
def test_every_base_is_unbiased_for_the_same_coarse_filter(base, order, rng):
    problem = model(sensors=[bump(height=1.5)])
    limit = rs.run_filter(problem, GIVEN, 1, coarse(step=0.25, order=order, base=OnGrid()), rng=rng)
    method = coarse(step=0.25, order=order, base=base)
    values = [
        rs.run_filter(problem, GIVEN, 1000, method, rng=rng).transform([0, 1]) for _ in range(30)
    ]
    assert_mean(values, limit.transform([0, 1]), resolution=0.05)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("base", ["adaptive", "sqmc"])
def test_it_may_be_read_at_any_time(base, order, rng):
    """A reading is the filter on the record up to then, whose last block is short."""
    problem = diffusion(linear(-0.5))
    observed = rs.SamplePath(problem, [1 / 64], rng).observe(1 / 64)
    readouts = [(0, 0), (0.01, 0), (0.1, 6), (0.25, 15), (0.25, 16), (0.26, 16), (0.7, 44), (1, 64)]
    readouts = [rs.Readout(*each) for each in readouts]
    method = coarse(step=0.125, order=order, base=base)
    snapshots = method.run(problem, observed, 200_000, rng, readouts)
    for (time, seen), snapshot in zip(readouts, snapshots, strict=True):
        part = rs.Observations(
            1 / 64, observed.increments[:seen], times=np.arange(1, seen + 1) / 64
        )
        until = problem.model_copy(update={"horizon": time or 1e-9})
        exact = rs.solve_reference(until, part).transform([0, 1])
        allowed = 0.05 if order == 1 else 2e-3 if base == "sqmc" else 0.01
        assert snapshot.cloud.transform([0, 1]) == pytest.approx(exact, abs=allowed * exact[0].real)


@pytest.mark.parametrize(
    "problem, observed",
    [
        (model(), GIVEN),
        (model(), rs.Observations(1 / 16, GIVEN.increments, np.arange(16) % 3 == 0)),
        (
            model(),
            rs.Observations.from_measurements([0, 0.4, 0.4, 0.9], [1, 0, 2, 1], noise=[1, 2, 1, 3]),
        ),
        (model(sensors=[lambda x: np.sin(x[:, 0])]), GIVEN),
    ],
    ids=["even", "gaps", "uneven", "own sensor"],
)
@pytest.mark.parametrize("order", [1, 2])
def test_a_block_of_one_observation_is_exact(problem, observed, order, rng):
    method = coarse(step=1e-3, order=order, base="sqmc")
    found = rs.run_filter(problem, observed, 20_000, method, rng=rng).transform([0, 1])
    assert found == pytest.approx(rs.solve_reference(problem, observed).transform([0, 1]), abs=1e-3)


@pytest.mark.parametrize("step", [0.25, 2])
def test_order_1_sums_counts_under_jumps(step, rng):
    counter = rs.BumpSensor(center=0, width=1, height=1, law="poisson")
    problem = model(1.5, sensors=[counter], horizon=4)
    counts = rng.poisson(0.1, 64)
    blocks = counts.reshape(-1, int(16 * step)).sum(axis=1)
    x = problem.prior.sample(400_000, rng)
    logs = 0.0
    for count in blocks:
        problem.signal.move(x, step, rng)
        logs += count * counter(x) - step * np.expm1(counter(x))
    method = coarse(step=step, order=1)
    cloud = rs.run_filter(problem, rs.Observations(1 / 16, counts), 400_000, method, rng=rng)
    assert cloud.mass == pytest.approx(np.exp(logs).mean(), rel=0.02)


def test_the_work_is_the_same_at_any_epsilon(rng):
    work = set()
    for epsilon in (2**-6, 2**-14):
        observed = rs.SamplePath(model_in(3), [epsilon], rng).observe(epsilon)
        (end,) = coarse().run(model_in(3), observed, 100, rng, [rs.Readout(1, observed.steps)])
        work.add(end.particle_steps)
    assert work == {800}


@pytest.mark.parametrize(
    "changes, method, message",
    [
        ({"model.signal.alpha": 1.5}, {}, "order 2 needs a diffusion, with no jumps"),
        ({"model.sensors.0.law": "poisson"}, {}, "order 2 needs normal noise"),
        ({"model.sensors.0.law": "volatility"}, {"order": 1}, "observations that add up"),
        ({}, {"order": 3}, "order must be 1 or 2"),
        ({}, {"step": 0}, "step must be a length of time"),
        ({}, {"base": "sqcm"}, 'did you mean "sqmc"'),
        ({}, {"base": "coarse"}, "base cannot be coarse"),
        ({}, {"base": "whole:EnsembleKalman"}, "asks_the_law = True and reads_times = True"),
    ],
)
def test_it_says_what_it_needs(changes, method, message, tmp_path):
    (tmp_path / "whole.py").write_text((ROOT / "examples/whole.py").read_text())
    study = write_study(tmp_path, changes | {"sweep.methods": [{"name": "coarse"} | method]})
    result = cli("run", study, "--dry-run", "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr and "sweep.methods" in result.stderr


def test_a_base_of_the_users_own_runs_in_a_study_and_its_code_is_watched(tmp_path):
    code = tmp_path / "whole.py"
    code.write_text((ROOT / "examples/whole.py").read_text())
    base = {"name": "whole:EnsembleKalman", "inflation": 0.1}
    methods = [{"name": "coarse", "order": 1, "step": 0.5, "base": base, "label": "summed"}]
    study = write_study(tmp_path, {"sweep.methods": methods})
    fill(study, tmp_path / "out")
    results = rs.load_results(tmp_path / "out")
    assert set(results.errors.metric) == {"normalised"} and results.errors.rms.max() < 0.3
    code.write_text(code.read_text() + "\nCHANGED = True\n")
    assert "code or parameters of summed" in cli("run", study, "--out", tmp_path / "out").stderr


@pytest.mark.slow
def test_a_study_measures_the_order_and_the_particles_of_each_step(tmp_path):
    changes = {
        "sweep": {
            "methods": [{"name": "coarse", "order": 1, "base": "sqmc"}],
            "epsilon": 2**-8,
            "particles": [64, 1024, 8192],
            "paths": 32,
            "vary": {"coarse.step": [1 / 2, 1 / 4, 1 / 8]},
        },
        "error": {"metrics": "standardised", "target": 0.002},
    }
    fill(write_study(tmp_path, changes), tmp_path / "out")
    results = rs.load_results(tmp_path / "out")
    fit = results.fits.iloc[-1]
    assert fit.variable == "coarse.step" and abs(fit.exponent - 1) < fit.high - fit.low < 0.6
    (need,) = results.needs.dropna(
        subset="particles"
    ).itertuples()  # the longer steps never get there
    assert need.varied == 1 / 8 and 64 < need.particles < 8192 and not need.extrapolated
