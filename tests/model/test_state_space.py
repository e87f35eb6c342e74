"""A model as four functions: what runs on it, and how its faults are named."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions
from particles import kalman as their_kalman
from particles import state_space_models as theirs
from scipy.stats import multivariate_normal, norm

import ratestudy as rs
from ratestudy.model.problem import ModelFunctions
from tests.state_spaces import CHAIN, autoregression, kalman
from tests.support import assert_mean

Y = 1.2 * np.sin(np.arange(1, 7) ** 2)
RECORD = rs.Observations(1, Y)
REFUSED = ("lazy", "coarse")


def changed(**functions):
    return autoregression().model_copy(update=functions)


def assert_unbiased(model, record, method, exact, rng):
    runs = [rs.run_filter(model, record, 1000, method, rng=rng) for _ in range(40)]
    ratios = np.exp([run.log_mass - exact["log_likelihood"] for run in runs])
    assert_mean(ratios, 1, resolution=0.2)
    means = [run.moments()[0] for run in runs]
    assert_mean(ratios[:, None] * (means - exact["mean"][-1]), 0, resolution=0.1)


@pytest.mark.parametrize("method", [name for name in rs.METHODS if name not in REFUSED])
def test_a_method_that_moves_and_weighs_is_unbiased(method, rng):
    assert_unbiased(autoregression(), RECORD, method, kalman(Y), rng)
    symbols = [0, 1, 1, 0, 1]
    assert_unbiased(
        CHAIN.model(5), rs.Observations(1, symbols), method, CHAIN.forward(symbols), rng
    )


@pytest.mark.parametrize("method", REFUSED)
def test_the_others_are_refused_by_name(method, rng):
    with pytest.raises(rs.InputError, match=rf"^{method} needs .*not a StateSpaceModel"):
        rs.run_filter(autoregression(), RECORD, 50, method, rng=rng)


@pytest.mark.parametrize("method", ["branching", "ticketed"])
def test_a_population_of_unit_masses_stays_near_n(method, rng):
    model = autoregression(horizon=40)
    observed = rs.SamplePath(model, [1], rng).observe(1)
    assert 500 < len(rs.run_filter(model, observed, 2000, method, rng=rng)) < 8000


@pytest.mark.parametrize(
    "use",
    [
        lambda model: rs.solve_reference(model, RECORD),
        lambda model: rs.likelihood_variance(model, RECORD),
        lambda model: rs.exact_mse(model, 1.0, -5),
        lambda model: rs.exact_constant(model, -5),
        lambda model: rs.check_filter("adaptive", model, reference="kalman"),
    ],
)
def test_exact_values_are_refused(use):
    with pytest.raises(rs.InputError, match="a StateSpaceModel has no exact filter"):
        use(autoregression())


def test_a_gap_in_a_record_is_a_step_without_an_observation(rng):
    seen = np.array([True, False, False, True, True, True])
    record = rs.Observations.from_measurements(np.flatnonzero(seen) + 1, Y[seen])
    assert_unbiased(autoregression(), record, "adaptive", kalman(np.where(seen, Y, np.nan)), rng)


def test_a_path_follows_the_functions(rng):
    paths = [rs.SamplePath(autoregression(), [1], rng) for _ in range(400)]
    free = kalman(np.full(6, np.nan))
    assert_mean([path.signal(1)[1:, 0] for path in paths], free["mean"], resolution=0.3)
    noise = [path.observe(1).increments - path.signal(1)[1:] for path in paths]
    assert_mean(np.square(noise).ravel(), 0.8**2, resolution=0.1)


@given(
    shape=st.sampled_from([(), (1,), (3,), (2, 2)]),
    dtype=st.sampled_from(["int64", "int32", "uint8", "bool", "float32", "float64"]),
    n=st.integers(1, 5),
)
def test_functions_get_states_in_the_shape_and_type_of_initial(shape, dtype, n):
    seen = set()

    def noting(x):
        seen.add((x.shape[1:], x.dtype.name))
        return x

    model = rs.StateSpaceModel(
        horizon=2,
        initial=lambda n, rng: rng.integers(2, size=(n, *shape)).astype(dtype),
        transition=lambda x, k, rng: noting(x),
        log_density=lambda y, x, k: np.zeros(len(noting(x))),
        observe=lambda x, k, rng: rng.random(len(noting(x))),
    )
    rng = np.random.default_rng(5)
    observed = rs.SamplePath(model, [1], rng).observe(1)
    cloud = rs.run_filter(model, observed, n, "systematic", rng=rng)
    functions = ModelFunctions(model.problem.bind(observed))
    noting(functions.transition(functions.initial(n, rng), 2, rng))
    assert seen == {(shape, dtype)} and cloud.positions.shape == (n, np.prod(shape))


def at_step_3(value):
    return lambda x, k, rng: value(x) if k == 3 else x


FAULTS = {
    "initial returned the shape (2, 61)": {"initial": lambda n, rng: rng.random((2, n))},
    "initial returned None": {"initial": lambda n, rng: None},
    "at step 3, transition returned the shape (50, 1), and should return (50,)": {
        "transition": at_step_3(lambda x: x[:, None])
    },
    "at step 3, transition returned nan": {"transition": at_step_3(lambda x: x * np.nan)},
    "at step 3, transition raised ZeroDivisionError": {"transition": at_step_3(lambda x: 1 / 0)},
    "at step 1, transition returned numbers that do not fit the type int64": {
        "initial": lambda n, rng: np.zeros(n, dtype=int)
    },
    "at step 1, log_density returned the shape (61, 61)": {
        "log_density": lambda y, x, k: x - x[:, None]
    },
    "at step 4, log_density is nan at y = ": {
        "log_density": lambda y, x, k: x * (np.nan if k == 4 else 0)
    },
    "at step 5, log_density is -inf at all 50 particles, so no mass is left": {
        "log_density": lambda y, x, k: np.full(len(x), -np.inf if k == 5 else 0)
    },
    "at step 1, observe returned the shape ()": {"observe": lambda x, k, rng: 0.5},
    "transition gives other draws from the same `rng`": {
        "transition": lambda x, k, rng: np.random.default_rng().normal(x)
    },
}


@pytest.mark.parametrize("method", ["adaptive", "sqmc"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_function_is_named_with_its_step(message, method, rng):
    with pytest.raises(rs.InputError) as caught:
        rs.run_filter(changed(**FAULTS[message]), RECORD, 50, method, rng=rng)
    assert str(caught.value).startswith(message)


def test_draws_from_the_global_generator_depend_on_rng_alone():
    model = changed(transition=lambda x, k, rng: norm.rvs(x, 0.5))
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (
        rs.run_filter(model, RECORD, 20, "weighted", rng=np.random.default_rng(seed)).log_mass
        for seed in (3, 3, 4)
    )
    assert first == again != other and (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_without_observe_it_filters_any_record_and_simulates_none(rng):
    model = changed(observe=None, log_density=lambda y, x, k: norm.logpdf(y[1], x, 0.8))
    record = rs.Observations(1, np.c_[0 * Y, Y])
    assert_unbiased(model, record, "adaptive", kalman(Y), rng)
    with pytest.raises(rs.InputError, match="the model has no observe"):
        rs.SamplePath(model, [1], rng).observe(1)


def test_whole_number_observations_are_not_rounded():
    with pytest.raises(rs.InputError, match=r"whole numbers.*observation 2 is 0\.5"):
        rs.filter_record(CHAIN.model(2), rs.Observations(1, [1, 0.5]))


def test_equal_states_are_no_collapse_but_uneven_weights_are():
    table = rs.filter_record(CHAIN.model(4), rs.Observations(1, [1, 0, 1, 1]), "systematic")
    assert not table.flag.any() and table.effective_size.min() > 5000
    rare = CHAIN.model(1).model_copy(
        update={
            "transition": lambda x, k, rng: 1 * (rng.random(len(x)) < 0.002),
            "log_density": lambda y, x, k: 40.0 * (x - 1),
            "observe": None,
        }
    )
    with pytest.warns(rs.AccuracyWarning, match="collapsed"):
        rs.filter_record(rare, rs.Observations(1, [1]), "systematic")


class Drifting(theirs.StateSpaceModel):
    """Its start is far from stationary, and it depends on t, so a step out of place shows."""

    def PX0(self):
        return distributions.Normal(loc=2.0, scale=0.5)

    def PX(self, t, xp):
        return distributions.Normal(loc=0.5 * xp - 0.4 * t, scale=0.7)

    def PY(self, t, xp, x):
        return distributions.Normal(loc=x - 0.3 * t, scale=0.9)


class Differenced(Drifting):
    def PY(self, t, xp, x):
        return distributions.Normal(loc=x - 0.3 * t - (0 if xp is None else 0.8 * xp), scale=0.9)


@pytest.mark.parametrize(("model", "lag"), [(Drifting(), 0.0), (Differenced(), 0.8)])
def test_a_model_of_particles_observes_its_first_state(model, lag, rng):
    t, y = np.arange(3), np.array([1.7, -0.4, -1.1])
    moves = np.linalg.inv(np.eye(3) - 0.5 * np.eye(3, k=-1))
    gains = (np.eye(3) - lag * np.eye(3, k=-1)) @ moves
    covariance = gains @ np.diag([0.25, 0.49, 0.49]) @ gains.T + 0.81 * np.eye(3)
    exact = multivariate_normal.logpdf(y, gains @ [2, -0.4, -0.8] - 0.3 * t, covariance)
    ours = rs.StateSpaceModel.from_particles(model, horizon=3)
    assert ours.d1 == 1 + bool(lag)
    runs = [rs.run_filter(ours, rs.Observations(1, y), 4000, "ssp", rng=rng) for _ in range(20)]
    assert_mean(np.exp([run.log_mass - exact for run in runs]), 1, resolution=0.1)


@pytest.mark.parametrize(
    ("model", "d1", "d2"),
    [
        (theirs.StochVol(), 1, 1),
        (theirs.StochVolLeverage(phi=-0.4), 2, 1),
        (theirs.Gordon_etal(), 1, 1),
        (theirs.BearingsOnly(), 4, 1),
        (theirs.DiscreteCox(), 1, 1),
        (theirs.ThetaLogistic(), 1, 1),
        (their_kalman.MVLinearGauss_Guarniero_etal(dx=3), 3, 3),
    ],
)
def test_their_models_are_taken_as_they_stand(model, d1, d2):
    ours = rs.StateSpaceModel.from_particles(model, horizon=4)
    first, again = (rs.SamplePath(ours, [1], np.random.default_rng(8)).observe(1) for _ in range(2))
    assert first.increments.shape == (4, d2) and (first.increments == again.increments).all()
    cloud = rs.run_filter(ours, first, 300, "adaptive", rng=np.random.default_rng(9))
    assert cloud.dimension == d1 and np.isfinite(cloud.log_mass)
