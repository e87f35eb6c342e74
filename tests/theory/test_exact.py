import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import ratestudy as rs
from ratestudy.theory.constant import constant_by_monte_carlo
from ratestudy.theory.exact import exact_mass_variance
from ratestudy.theory.onset import onset_by_frequency
from ratestudy.theory.passes import mean_pair_births, pair_births
from tests.support import (
    GIVEN,
    KNOWN,
    assert_mean,
    bump,
    fill,
    model,
    model_in,
    results_of,
    write_study,
)

LADDER = {2: 0.85534, 4: 1.92307, 6: 4.17640, 8: 8.65073, 10: 17.5783, 12: 35.4222, 16: 142.466}
PHYSICAL = {2: 1.8078, 4: 4.3303, 6: 9.6550, 8: 20.058, 12: 82.051, 14: 164.64, 20: 1320.8}


@pytest.mark.parametrize("known", KNOWN)
def test_known_values(known):
    assert rs.exact_mse(model(*known[0]), GIVEN, gamma=-5) == pytest.approx(known[3], rel=2e-4)
    assert rs.exact_mse(model(*known[0]), 1 / 16, gamma=-5) == pytest.approx(known[4], rel=2e-4)


@pytest.mark.parametrize("power", LADDER)
def test_known_ladder(power):
    assert rs.exact_mse(model(), 2.0**-power, -5) == pytest.approx(LADDER[power], rel=2e-4)


def test_a_weak_sensors_slope_passes_through_an_eighth():
    coarse, fine = (rs.exact_mse(model(sensors=[bump(height=0.25)]), e, -5) for e in (1, 0.25))
    assert np.log(coarse / fine) / np.log(16) == pytest.approx(-0.127, abs=1e-3)


@pytest.mark.parametrize("gamma", [-5, -1])
def test_without_a_sensor_it_is_the_variance_of_an_empirical_measure(gamma):
    expected = (
        2 * integrate.quad(lambda t: -np.expm1(-2 * t * t) * (1 + t * t) ** gamma, 0, np.inf)[0]
    )
    assert rs.exact_mse(model(sensors=[bump(height=0)]), 0.3, gamma) == pytest.approx(
        expected, rel=3e-4
    )


@pytest.mark.parametrize("power", PHYSICAL)
def test_known_ladder_under_the_physical_measure(power):
    assert rs.exact_mse(model(), 2.0**-power, -5, measure="physical") == pytest.approx(
        PHYSICAL[power], rel=2e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "measure, strong, constant", [("reference", 56.2, 0.5575), ("physical", 7359, 1.2903)]
)
def test_a_strong_sensor_and_the_constant(measure, strong, constant):
    problem = model(sensors=[bump(height=2)])
    assert rs.exact_mse(problem, 2**-8, -5, measure=measure) == pytest.approx(strong, rel=1e-3)
    found = rs.exact_constant(model(), gamma=-5, measure=measure)
    assert found.value == pytest.approx(constant, abs=1e-4) and 0 < found.error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem, measure",
    [
        (model(0.7, (0.4, 0.1), 0.5), "physical"),
        (
            model(2, (160, 160), prior=rs.NormalPrior(mean=0, std=25), sensors=[bump(width=25)]),
            "physical",
        ),
        (model(1.5, sensors=[rs.WindowedLinearSensor(center=0.5, width=1)]), "reference"),
    ],
    ids=["heavy tails", "large units", "kinks"],
)
def test_the_grid_agrees_with_the_formula_for_the_constant(problem, measure, rng):
    grid, drawn = (
        rs.exact_constant(problem, -5, measure),
        constant_by_monte_carlo(problem, -5, measure, rng, 50_000),
    )
    assert abs(grid.value - drawn.value) < 4 * drawn.error + grid.error < 0.08 * grid.value


def test_the_constant_in_the_plane():
    """A second coordinate that stands still at 0 changes only the order of the norm, and a
    factor."""
    signal = rs.StableSignal(alpha=2, atoms=[rs.Atom(direction=[1, 0], weight=0.5)])
    plane = model_in(
        2, signal=signal, prior=rs.NormalPrior(mean=[0, 0], std=[1, 0]), sensors=[bump([0, 0])]
    )
    found = rs.exact_constant(plane, -5.5, "physical")
    factor = integrate.quad(lambda t: (1 + t * t) ** -5.5, -np.inf, np.inf)[0]
    assert abs(found.value - 1.2903 * factor) < 4 * found.error < 0.03


def test_a_sensor_too_strong_for_floating_point_is_refused():
    with pytest.raises(rs.ToleranceError, match="too strong"):
        rs.exact_mse(model(sensors=[bump(height=1e12)]), 0.25, -5, measure="physical")


def test_a_constant_that_few_draws_carry_is_flagged(rng):
    with pytest.warns(rs.AccuracyWarning, match="a few draws"):
        constant_by_monte_carlo(model(sensors=[bump(height=4)]), -5, "physical", rng, 2000)


def test_the_physical_value_is_the_mean_of_those_given_y():
    """Over two observations, by quadrature. The physical measure has the density μ_T(1)."""
    problem = model(1.2, (0.5, 0), horizon=0.5, sensors=[bump(0.5, height=1.2)])
    z = np.linspace(-3.5, 5, 14)
    total = 0.0
    for pair in np.array(np.meshgrid(z, z)).reshape(2, -1).T:
        y = rs.Observations(0.2, 0.2**0.5 * pair)
        density = np.exp(-pair @ pair / 2) / (2 * np.pi) * rs.solve_reference(problem, y, 1e-3).mass
        total += density * (z[1] - z[0]) ** 2 * rs.exact_mse(problem, y, -5, 3e-3)
    assert rs.exact_mse(problem, 0.2, -5, measure="physical") == pytest.approx(total, rel=0.015)


def test_coarse_steps_give_what_every_step_gives(monkeypatch):
    problem = model(horizon=0.9, prior=rs.PointPrior(location=0.5))
    values = [rs.exact_mse(problem, 0.0031, -1, measure=m) for m in ("reference", "physical")]
    monkeypatch.setattr("ratestudy.theory.exact._FIRST_LEVELS", (1000,))
    stepped = [rs.exact_mse(problem, 0.0031, -1, measure=m) for m in ("reference", "physical")]
    assert values == pytest.approx(stepped, rel=3e-4) and values != stepped


@pytest.mark.parametrize("d1, alpha", [(1, 0.7), (2, 1.5), (3, 2)])
def test_the_variance_of_the_mass_in_each_dimension(d1, alpha, rng):
    problem, observed = model_in(d1, alpha, horizon=0.5), rs.Observations(0.25, [0.9, -0.4])
    readouts = [problem.final_readout(observed)]
    (batch,) = rs.METHODS["branching"].run_batch(problem, observed, 1, 200_000, rng, readouts)
    sizes = np.bincount(batch.labels, minlength=200_000)
    assert_mean(
        (sizes - sizes.mean()) ** 2 / exact_mass_variance(problem, observed), 1, resolution=0.04
    )


def test_the_onset_is_right_for_a_weak_sensor(rng):
    problem, theta = model(sensors=[bump(height=0.1)]), np.arange(-40, 41)[:, None] / 8
    found, weights = onset_by_frequency(problem, theta, rng), (1 + theta[:, 0] ** 2) ** -5.0 / 8
    onset = found.weighted(weights, normalised=False)
    assert onset.growing == pytest.approx(rs.exact_constant(problem, -5).value, rel=0.1)
    assert onset.steady == pytest.approx(
        rs.exact_mse(model(sensors=[bump(height=0)]), 1, -5), rel=1e-3
    )
    assert found.growing_if_normalised[40] == pytest.approx(0) and onset.share(
        onset.epsilon_for(0.7)
    ) == pytest.approx(0.7)


def test_the_onset_of_a_normalised_error_leaves_out_the_mass(tmp_path):
    """With the signal held at one point, births change the mass and nothing else."""
    keys = {
        "model.prior.std": 0.01,
        "model.horizon": 0.5,
        "model.signal": {"alpha": 2, "isotropic": 1e-4},
        "error.metrics": ["final", "normalised"],
    }
    fill(write_study(tmp_path, keys), tmp_path / "out")
    growing = pd.read_parquet(tmp_path / "out/rows/onset").set_index("metric").growing
    assert 0 <= growing["normalised"] < 0.01 * growing["final"]


def test_mean_pair_births(rng):
    s, shift = np.array([0, 1e-3, 0.3, 1, 0.5]), np.array([0, 0, -0.2, 0, 1.5])
    ratio = np.exp(shift + s * rng.normal(size=(400_000, 1)) - s**2 / 2)
    offspring = np.floor(ratio + rng.random(ratio.shape))
    assert_mean(offspring * (offspring - 1) - pair_births(ratio), 0)
    assert_mean(pair_births(ratio), mean_pair_births(shift, s))


@pytest.mark.slow
def test_two_sensors_that_change_sign_against_monte_carlo(rng):
    sensors = [rs.WindowedLinearSensor(center=0, width=1.5), bump(1, 0.5, -1)]
    problem = model(1.5, (0.5, 0), sensors=sensors, prior=rs.PointPrior(location=0.5))
    observed = rs.SamplePath(problem, [0.15], rng).observe(0.15)
    exact = rs.solve_reference(problem, observed)
    errors = [
        rs.sobolev_distance(rs.run_filter(problem, observed, 30, rng=rng), exact, -5)
        for _ in range(1500)
    ]
    assert_mean(30 * np.square(errors) / rs.exact_mse(problem, observed, -5), 1, resolution=0.2)


def test_a_normalised_error_has_no_penalty_from_a_signal_that_is_known(tmp_path):
    """Branching then changes only the mass."""
    known = {"model.prior.std": 1e-3, "model.signal": {"alpha": 2, "isotropic": 1e-6}}
    results_of(tmp_path, known | {"sweep.paths": 1, "sweep.methods": "weighted"})
    growing = pd.read_parquet(tmp_path / "out/rows/onset").set_index("metric").growing
    assert growing["final"] == pytest.approx((2 / np.pi) ** 0.5 * 35 * np.pi / 128, rel=0.01)
    assert growing["normalised"] < 1e-4
