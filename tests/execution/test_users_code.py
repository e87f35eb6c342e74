"""Users' code cannot spoil the numbers: by changing what it is given, or through global state."""

import importlib
import os
import pickle
import sys
from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from ratestudy.execution import shipping
from ratestudy.storage.manifest import Manifest
from ratestudy.study.importing import Importer
from tests.execution.test_field_metrics import rows_in
from tests.support import cli, fill, write_study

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_filter_spoils_no_other_run(tmp_path, monkeypatch):
    rows = []
    for meddles in (False, True):
        monkeypatch.chdir(tmp_path)
        methods = [{"name": Meddler(meddles), "label": "mine"}, "multinomial"]
        rs.run_study(study(methods=methods), f"out-{meddles}", debug=True, progress=False)
        rows.append(rows_of(tmp_path / f"out-{meddles}"))
    pd.testing.assert_frame_equal(*rows)
    assert np.geterr()["under"] == "ignore"


def test_a_parameter_is_new_in_each_run(tmp_path):
    def shifted(observations, particles, rng, shifts):
        return observations + shifts.pop()

    class Shifted:
        def __init__(self, shifts):
            self.shifts = shifts

        def run(self, model, observed, particles, rng, readouts):
            cloud = rs.AtomicMeasure([[self.shifts[-1]]], 1.0)
            self.shifts[-1] += 1
            return [rs.Snapshot(cloud)] * len(readouts)

    methods = [{"name": each, "shifts": [0.3]} for each in (shifted, Shifted)]
    rows = rows_of(tmp_path, study(methods=methods, paths=1, particles=[16]))
    first, second = (rows["mean"].xs(number, level="replicate").tolist() for number in (0, 1))
    assert first == second


def test_a_function_may_reuse_the_array_that_it_returns():
    buffers = {}

    def reusing(x):
        return np.multiply(0.9, x, out=buffers.setdefault(x.shape, np.empty(x.shape)))

    model = rs.Model(**PARTS | {"signal": PARTS["signal"] | {"map": reusing}})
    step = model.signal.transition_from(np.ones((2, 1)))
    model.signal.transition_from(np.zeros((2, 1)))
    assert step.mean.tolist() == [[0.9], [0.9]]


class LogWeights:
    def run(self, model, observed, particles, rng, readouts):
        for snapshot in rs.METHODS["weighted"].run(model, observed, particles, rng, readouts):
            cloud = snapshot.cloud
            yield rs.Snapshot(rs.AtomicMeasure(cloud.positions, np.log(cloud.weights)))


def test_negative_weights_are_refused():
    with pytest.raises(rs.InputError, match=r"negative weight, -\d.*logarithms"):
        rs.run_study(study(methods=[LogWeights()]), debug=True, progress=False)


def noise(x):
    return np.random.standard_normal(len(x))  # noqa: NPY002


def density(y, x):
    return -2 * (y - x[:, 0]) ** 2


class GlobalPrior(rs.NormalPrior):
    def sample(self, size, rng):
        return np.random.normal(0.7, 1.3, (size, 1))  # noqa: NPY002


NOISY_MAP = {"signal": PARTS["signal"] | {"map": lambda x: 0.9 * x + 0.3 * noise(x)[:, None]}}
SAMPLER = rs.DensitySensor(log_density=density, sample=lambda x, rng: x[:, 0] + noise(x) / 2)
LATE = rs.StateSpaceModel(
    horizon=3,
    initial=lambda n, rng: rng.normal(size=n),
    transition=lambda x, k, rng: 0.8 * x + (noise(x) if k > 1 else rng.normal(size=len(x))),
    log_density=lambda y, x, k: -((y - x) ** 2) / 2 + noise(x) / 100,
    observe=lambda x, k, rng: x + rng.normal(size=len(x)),
)
WITH_GLOBALS = {
    "a sampler": {"model": rs.Model(**PARTS | {"sensors": [SAMPLER]})},
    "a prior": {"model": rs.Model(**PARTS | {"prior": GlobalPrior(mean=0.7, std=1.3)})},
    "a map": {"model": rs.Model(**PARTS | NOISY_MAP), "reference": "particles"},
    "later steps": {"model": LATE},
    "a metric": {"metrics": ["mean", lambda cloud, exact: noise(cloud.positions).mean()]},
}


@pytest.mark.slow
@pytest.mark.parametrize("keys", WITH_GLOBALS.values(), ids=WITH_GLOBALS)
def test_rows_do_not_depend_on_global_generators_or_on_how_work_is_split(keys, tmp_path):
    np.random.seed(1)  # noqa: NPY002
    at_once = rows_of(tmp_path / "a", study(**keys))
    assert noise([0]) == np.random.RandomState(1).standard_normal()
    first = study(**keys, paths=2, particles=[32])
    pd.testing.assert_frame_equal(rows_of(tmp_path / "b", first, study(**keys)), at_once)
    assert at_once.groupby("path").log_exact_mass.mean().is_unique


def test_one_run_follows_its_rng_even_if_the_model_does_not():
    model = rs.Model(**PARTS | NOISY_MAP)
    same_run((model, "adaptive"), (model, "adaptive"))
    tables = [rs.filter_record(model, RECORD, reference="particles", particles=400) for _ in "ab"]
    pd.testing.assert_frame_equal(*tables)

    class Global:
        def run(self, *arguments):
            yield rs.Snapshot(rs.AtomicMeasure([noise([0])], 1.0))

    rng = np.random.default_rng(0)
    first, second = (rs.run_filter(model, RECORD, 1, Global(), rng=rng) for _ in "ab")
    assert first.positions != second.positions


@pytest.mark.parametrize("part", [NOISY_MAP, {"sensors": [lambda x: x[:, 0] + noise(x)]}])
def test_a_function_with_noise_of_its_own_has_no_exact_filter(part):
    with pytest.raises(rs.InputError, match="gives other values for the same states"):
        rs.solve_reference(rs.Model(**PARTS | part), RECORD)


def test_the_callers_compiled_code_goes_on_with_its_own_draws():
    draw = numba.njit(lambda: np.random.random())  # noqa: NPY002
    model = rs.Model(**PARTS | {"sensors": [SAMPLER]})
    draws = []
    for _ in range(3):
        rs.SamplePath(model, [1], np.random.default_rng(0)).observe(1)
        draws.append(draw())
    assert len(set(draws)) == 3


def test_every_process_gets_the_same_random_model(tmp_path):
    gains = []
    for attempt in "ab":
        code = f"import numpy as np\nG = np.random.rand()\nh = lambda x: G * x[:, 0]  # {attempt}"
        (tmp_path / "drawn.py").write_text(code)
        model = rs.load_study(write_study(tmp_path, {"model.sensors": ["drawn:h"]})).model
        gains.append(model.h(np.ones((1, 1))))
    assert gains[0] == gains[1]


READS_DATA = """from pathlib import Path
GAIN = float((Path(__file__).parent / "gain.txt").read_text())
def h(x): return GAIN * x[:, 0]
if __name__ == "__main__": print("study.toml")
"""


def with_data(folder, place=None, **sweep):
    """Write a study whose sensor reads a file. `place` is where the two lie, if not beside it."""
    place = place or folder
    if not (place / "gain.txt").exists():
        place.mkdir(exist_ok=True)
        (place / "reader.py").write_text(READS_DATA)
        (place / "gain.txt").write_text("0.9\n")
    changes = {"model": PARTS | {"sensors": ["reader:h"]}, "sweep": SWEEP | sweep}
    return write_study(folder, changes | {"error.metrics": ["mean"]})


@pytest.mark.parametrize("is_beside", [True, False])
def test_a_data_file_counts_as_code(is_beside, tmp_path, monkeypatch):
    place = tmp_path if is_beside else tmp_path / "library"
    monkeypatch.delitem(sys.modules, "reader", raising=False)
    file = with_data(tmp_path, place)
    monkeypatch.syspath_prepend(tmp_path / "library")
    assert fill(file, tmp_path / "out") == 12
    (place / "gain.txt").write_bytes(b"0.9\r\n")
    assert fill(with_data(tmp_path, place, replicates=3), tmp_path / "out") == 6
    (place / "gain.txt").write_text("0.5\n")
    with pytest.raises(rs.InputError, match=r"sensor code .*see gain\.txt.*discards 18 runs"):
        fill(file, tmp_path / "out")


def test_a_result_inside_a_package_is_not_its_data(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/__init__.py").write_text("def h(x): return 0.9 * x[:, 0]")
    file = write_study(tmp_path, {"model": PARTS | {"sensors": ["mine:h"]}, "sweep": SWEEP})
    assert [fill(file, tmp_path / "mine/out") for _ in "ab"] == [12, 0]


def test_a_worker_with_other_data_is_sent_ours(tmp_path, monkeypatch):
    with_data(tmp_path, tmp_path / "library")
    monkeypatch.syspath_prepend(tmp_path / "library")
    monkeypatch.delitem(sys.modules, "reader", raising=False)
    monkeypatch.setattr(shipping, "_SCRIPT_MODULES", Importer())
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    parcel = shipping.Parcel(Manifest.of(rs.load_study(tmp_path / "study.toml")), with_modules=True)
    call = parcel.pack(lambda: importlib.import_module("reader").GAIN)
    (tmp_path / "library/gain.txt").write_text("0.5")
    del sys.modules["reader"]
    assert pickle.loads(call)() == 0.9


FAULTY = """
def right(y, n, rng): return 0 * y
def varies(y, n, rng): raise ValueError(f"lost at {rng.random()}")
def short(y, n, rng): return y[1:]
def twice(y, n, rng): return {}["a"] if n < 20 else 1 / 0
""" + "".join(f"def own{k}(y, n, rng): raise OSError('fault {k}')\n" for k in range(6))


@pytest.mark.slow
def test_each_filters_cause_is_printed_once(tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY + "again = own0")
    names = ["right", "varies", "short", "twice", "again", *(f"own{k}" for k in range(6))]
    sweep = SWEEP | {"methods": [f"faulty:{name}" for name in names]}
    file = write_study(tmp_path, {"model": PARTS, "sweep": sweep, "error": None})
    result = cli("run", file, "--out", tmp_path / "out", "--workers", 1)
    causes = ["raised ValueError", "faulty:short", "KeyError", "ZeroDivisionError"]
    causes += [f"raised OSError('fault {k}')" for k in range(6)]
    printed = result.stderr.partition("runs failed")[2]
    assert [printed.count(cause) for cause in causes] == [1] * len(causes)
    assert "The same for faulty:own0." in printed and "faulty:right" not in printed
