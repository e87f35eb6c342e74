"""The one order in which references are tried."""

import pytest

import ratestudy as rs
from ratestudy.reference.solvers import Quadrature, first_that_answers, solution_of, solvers_for
from tests.support import DOUBLE_WELL, GIVEN, bump, diffusion, linear, model, model_in

DISCRETE = rs.DiscreteSignal(sigma=0.4, map=linear(0.7))
WIDE = rs.NormalPrior(mean=0, std=300)


def solver_of(problem, method="auto", observed=GIVEN):
    solvers = solvers_for(problem, method, 1e-4)
    return solution_of(solvers, problem.problem.bind(observed), observed.readouts[-1:]).name


@pytest.mark.parametrize(
    ("problem", "method", "name"),
    [
        (diffusion(linear(-0.5)), "auto", "kalman"),
        (diffusion(linear(-0.5)), "grid", "fourier"),
        (diffusion(DOUBLE_WELL, 0.5), "auto", "fourier"),
        (diffusion(DOUBLE_WELL, 0.04), "auto", "quadrature"),
        (model(), "auto", "fourier"),
        (model(prior=WIDE, sensors=[bump(width=0.5)]), "auto", "quadrature"),
        (model(1.5), "auto", "fourier"),
        (model_in(2), "auto", "fourier"),
    ],
)
def test_kalman_or_else_a_small_fourier_grid_or_else_quadrature(problem, method, name):
    assert solver_of(problem, method) == name


def test_a_discrete_signal_goes_to_quadrature():
    assert solver_of(model(signal=DISCRETE), observed=rs.Observations(1, [0.4])) == "quadrature"


def test_a_large_grid_is_tried_where_quadrature_fails(monkeypatch):
    def refuse(*arguments):
        raise rs.ToleranceError("no")

    monkeypatch.setattr(Quadrature, "solve", refuse)
    assert solver_of(model(prior=WIDE, sensors=[bump(width=0.5)])) == "fourier"


def test_if_all_fail_the_nearest_is_told():
    def attempt(reachable):
        raise rs.ToleranceError(f"{reachable} is in reach", reachable)

    with pytest.raises(rs.ToleranceError, match=r"0\.001 is"):
        first_that_answers([1e-2, 1e-3, None], attempt)


@pytest.mark.parametrize("job", ["check", "study"])
def test_digits_that_no_filter_needs_are_given_up_unless_they_were_asked_for(job, monkeypatch):
    solve = Quadrature.solve

    def to_five_digits(solver, *arguments):
        if solver.tolerance < 1e-5:
            raise rs.ToleranceError("1e-05 is in reach", 1e-5)
        return solve(solver, *arguments)

    def verdict(**reference):
        sweep = {"epsilon": [1], "particles": [64, 256, 1024], "paths": 32, "methods": ["adaptive"]}
        study = rs.Study(
            model=model(signal=DISCRETE, horizon=3),
            sweep=sweep | {"replicates": 4},
            reference=reference,
        )
        if job == "check":
            return rs.check_filter("adaptive", study, seed=3).verdict
        return rs.run_study(study, debug=True, progress=False).answers.verdict.item()

    monkeypatch.setattr(Quadrature, "solve", to_five_digits)
    monkeypatch.setattr(Quadrature, "solve_simulated", to_five_digits)
    monkeypatch.setattr(Quadrature, "moments_by_short_cut", lambda *_: None)
    assert verdict() == "consistent"
    with pytest.raises(rs.ToleranceError, match="in reach"):
        verdict(tolerance=1e-6)
