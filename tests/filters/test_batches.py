"""Runs that share one population are independent, and each has the law of a run alone."""

import numpy as np
import pytest

import ratestudy as rs
from ratestudy.filters import thinned
from ratestudy.measures.frequencies import LabelledReader, NormRule
from ratestudy.measures.measure import Batch, lattice_points
from ratestudy.model.observations import PassiveReadout
from tests.support import GIVEN, KNOWN, assert_mean, bump, diffusion, linear, model, model_in

BRANCHING = rs.METHODS["branching"]


def batch_of(problem, observed, n, runs, rng):
    (batch,) = BRANCHING.run_batch(
        problem, observed, n, runs, rng, [problem.final_readout(observed)]
    )
    return batch


@pytest.mark.parametrize("known", [KNOWN[0], KNOWN[3]])
def test_each_run_has_the_known_variance_and_no_tie_to_its_neighbour(known, rng):
    problem, n, runs = model(*known[0]), 8, 20_000
    rule = NormRule.build(-5, np.array([14.0]), heavy_tails=True)
    batch, reader = (
        batch_of(problem, GIVEN, n, runs, rng),
        LabelledReader(rule.nodes, np.array([[-4.0], [4.0]]), rule.axes),
    )
    (errors,) = reader.read([batch], runs)
    errors -= rs.solve_reference(problem, GIVEN).transform(rule.axes[0])
    assert_mean(n * rule.squared_norm(errors) / known[3], 1, resolution=0.06)
    assert_mean(n * errors[1:, 0].real * errors[:-1, 0].real, 0, resolution=0.04)


@pytest.mark.parametrize(
    "problem", [model(sensors=[bump(height=2)]), model_in(2)], ids=["line", "plane"]
)
def test_labels_follow_large_families(problem, rng):
    from ratestudy.theory.exact import exact_mass_variance

    observed = rs.Observations(0.5, [1.2, 0.3])
    sizes = np.bincount(batch_of(problem, observed, 3, 30_000, rng).labels, minlength=30_000)
    squares = 3 * (sizes / 3 - rs.solve_reference(problem, observed).mass) ** 2
    assert_mean(squares / exact_mass_variance(problem, observed), 1, resolution=0.06)


@pytest.mark.parametrize("d1, box", [(1, 2.0), (1, 1e4), (2, 2.0)])
def test_a_reader_gives_each_runs_transform(d1, box, rng):
    axes = [np.array([0, 0.4, 1.7, 5.0])] * d1
    x, labels = rng.normal(size=(300, d1)), rng.choice([0, 1, 3], 300).astype(np.int32)
    nodes = lattice_points(axes).reshape(-1, d1)
    reader = LabelledReader(nodes, np.outer([-box, box], np.ones(d1)), axes)
    (found,) = reader.read([Batch(x, labels, 1.0, np.zeros(4))], 4)
    expected = [
        rs.AtomicMeasure(x[labels == run], 1).shape_on_lattice(axes).ravel() for run in range(4)
    ]
    assert found == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize("box", [2.0, 1e4])
def test_clouds_read_together_are_as_if_read_apart(box, rng):
    reader = LabelledReader(np.array([[0], [0.4], [5.0]]), np.array([[-box], [box]]))
    clouds = [
        Batch(rng.normal(size=(size, 1)), rng.choice(3, size).astype(np.int32), weight, np.zeros(3))
        for size, weight in ((40, 0.3), (0, 0.7), (90, 1.9))
    ]
    apart = [reader.read([cloud], 3)[0] for cloud in clouds]
    assert reader.read(clouds, 3) == pytest.approx(np.array(apart), abs=1e-12)


@pytest.mark.parametrize("group", [24_000, 700])
@pytest.mark.parametrize(
    "problem",
    [
        model(sensors=[bump(height=3)]),
        model_in(2, alpha=1.4, sensors=[bump([0.3, 0], height=3)]),
        diffusion(linear(-0.7), sensors=[bump(height=3)]),
    ],
    ids=["line", "jumps", "drift"],
)
def test_readouts_in_one_call_are_those_of_a_call_for_each(problem, group, monkeypatch):
    """The population outgrows its arrays between two readouts."""
    observed = rs.Observations(0.25, [0.3, 1.1, 0.9, -0.2])
    readouts = [rs.Readout(0.1, 0), PassiveReadout(0.25, 1), rs.Readout(0.75, 2), rs.Readout(1, 4)]
    monkeypatch.setattr(thinned, "_GROUP", group)

    def batches():
        rng = np.random.default_rng(5)
        return list(BRANCHING.run_batch(problem, observed, 600, 3, rng, readouts))

    together = batches()
    monkeypatch.setattr(thinned, "_READ_AT_ONCE", 1)
    np.testing.assert_equal(together, batches())
    assert len(together[2].positions) > 2 * len(together[0].positions)
