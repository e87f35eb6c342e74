"""Users' code cannot spoil the numbers: by changing what it is given, or through global state."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from tests.execution.test_field_metrics import rows_in
from tests.support import fill

pytestmark = pytest.mark.usefixtures("no_figures")
PARTS = {
    "horizon": 4,
    "prior": {"kind": "normal", "mean": 0.7, "std": 1.3},
    "signal": {"kind": "discrete", "sigma": 0.5, "map": {"kind": "linear", "matrix": 0.9}},
    "sensors": [{"kind": "linear", "gain": 1.4, "noise": 0.6}],
}
SWEEP = {"methods": ["adaptive"], "particles": [16, 32], "paths": 3, "replicates": 2}
RECORD = rs.Observations(1, [0.5, 0.9, -0.2, 1.1])


def study(model=None, metrics=("mean", "log-likelihood"), reference="auto", **sweep):
    keys = {"sweep": SWEEP | sweep, "error": {"metrics": metrics}, "reference": reference}
    return rs.Study(model=model or rs.Model(**PARTS), **keys)


def rows_of(folder, *studies):
    """Run the studies into one folder, each extending the one before."""
    for each in studies:
        fill(each, folder)
    rows = rows_in(folder).set_index(["method", "path", "particles", "replicate"]).sort_index()
    return rows.drop(columns=["seconds", "unread_seconds", "fingerprint"], errors="ignore")


@pytest.mark.parametrize("reference", ["kalman", "grid", "particles"])
def test_a_metric_may_change_its_arguments(reference, tmp_path):
    def careless(cloud, exact):
        arrays = [*vars(cloud).values(), *vars(exact).values(), *exact.moments()]
        for array in filter(lambda value: isinstance(value, np.ndarray), arrays):
            array *= -3
        return 0.5

    def gap(cloud, exact):
        return cloud.moments()[0] - exact.moments()[0]

    alone = rows_of(tmp_path / "a", study(metrics=["mean", gap], reference=reference))
    both = rows_of(tmp_path / "b", study(metrics=["mean", careless, gap], reference=reference))
    pd.testing.assert_frame_equal(both[alone.columns], alone)


@dataclass(frozen=True)
class Resampler(rs.SelectionFilter):
    careless: bool = False

    def select(self, step, rng):
        parents = rng.choice(len(step.weights), step.particles, p=step.probabilities)
        if self.careless:
            step.weights[:] = step.probabilities
            step.log_ratio[:] = 0
        return rs.Selection(parents=parents) if parents[0] % 2 else None


def same_run(first, second):
    """Each is a model and a method."""
    clouds = [
        rs.run_filter(model, RECORD, 50, method, rng=np.random.default_rng(3))
        for model, method in (first, second)
    ]
    assert np.array_equal(clouds[0].positions, clouds[1].positions)
    assert clouds[0].log_mass == clouds[1].log_mass


def test_select_may_change_its_step():
    model = rs.Model(**PARTS)
    same_run((model, Resampler()), (model, Resampler(careless=True)))


@pytest.mark.parametrize(
    ("base", "name", "keys"),
    [
        (rs.LinearSensor, "__call__", lambda kind: {"sensors": [kind(gain=1.4)]}),
        (rs.LinearDrift, "__call__", lambda kind: {"signal": {**WALK, "drift": kind(matrix=-0.4)}}),
        (rs.DiffusionSignal, "velocity", lambda kind: {"signal": kind(**WALK)}),
        (rs.Model, "h", None),
        (rs.Model, "log_ratio", None),
    ],
)
def test_a_subclass_may_change_its_points(base, name, keys):
    def with_method(factor):
        def method(self, x, *more):
            values = getattr(base, name)(self, x, *more)
            x *= factor
            return values

        kind = type("Own", (base,), {name: method, "__module__": __name__})
        return (rs.Model(**PARTS | keys(kind)) if keys else kind(**PARTS)), "adaptive"

    same_run(with_method(1), with_method(-2))


WALK = {"kind": "diffusion", "sigma": 0.5, "max_step": 0.5}


@dataclass(frozen=True)
class Meddler:
    """Spoils what it can reach, and then runs our own filter."""

    meddles: bool = False

    def run(self, model, observed, particles, rng, readouts):
        snapshots = list(rs.METHODS["adaptive"].run(model, observed, particles, rng, readouts))
        if self.meddles:
            step = model.signal.transition_from(np.ones((2, 1)))
            arrays = [model.noise, model.signal.noise_matrix, *model.signal.transition(1), *step]
            for array in [*arrays, *model.prior.parts(), observed.increments, observed.missing]:
                if array.flags.writeable:
                    array[...] = 7
            readouts.reverse()
            np.seterr(all="raise")
            os.chdir(os.pardir)
        return snapshots


def test_a_filter_spoils_no_other_run(tmp_path, monkeypatch):
    rows = []
    for meddles in (False, True):
        monkeypatch.chdir(tmp_path)
        methods = [{"name": Meddler(meddles), "label": "mine"}, "multinomial"]
        rs.run_study(study(methods=methods), f"out-{meddles}", debug=True, progress=False)
        rows.append(rows_of(tmp_path / f"out-{meddles}"))
    pd.testing.assert_frame_equal(*rows)
    assert np.geterr()["under"] == "ignore"


class LogWeights:
    def run(self, model, observed, particles, rng, readouts):
        for snapshot in rs.METHODS["weighted"].run(model, observed, particles, rng, readouts):
            cloud = snapshot.cloud
            yield rs.Snapshot(rs.AtomicMeasure(cloud.positions, np.log(cloud.weights)))


def test_negative_weights_are_refused():
    with pytest.raises(rs.InputError, match=r"negative weight, -\d.*logarithms"):
        rs.run_study(study(methods=[LogWeights()]), debug=True, progress=False)
