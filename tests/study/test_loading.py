import codecs

import pytest

import ratestudy as rs
from ratestudy.storage.manifest import Manifest
from tests.support import ROOT, cli, results_of, write_study

NAN = float("nan")
POINT = {"kind": "point", "location": [0]}


@pytest.mark.parametrize(
    "changes, message",
    [
        (
            {"sweep.particels": 3, "sweep.particles": None},
            'sweep.particels: unknown key: did you mean "particles"',
        ),
        ({"sede": 3}, 'sede: unknown key: did you mean "seed"'),
        ({"source": "x"}, "source: unknown key"),
        ({"model.sensors.0.widht": 1}, 'model.sensors[0].widht: unknown key: did you mean "width"'),
        ({"model.prior.sdt": 1}, 'model.prior.sdt: unknown key: did you mean "std"'),
        ({"sweep.gamma": -5}, "belongs in [error]"),
        ({"model.prior.kind": "normla"}, "model.prior.kind: 'normla': did you mean \"normal\""),
        ({"model.prior.kind": None}, "model.prior.kind: is missing"),
        ({"model.signal.alpha": 2.5}, "model.signal.alpha: must be in (0, 2], not 2.5"),
        ({"model.signal.alpha": True}, "model.signal.alpha: must be a number"),
        ({"sweep.epsilon": [0.5, "2^1"]}, "sweep.epsilon[1]: must be in (0, 1]"),
        ({"sweep.epsilon": "1/0"}, "sweep.epsilon[0]: must be a number"),
        ({"sweep.epsilon": "9^9^9"}, "sweep.epsilon[0]: must be a number"),
        ({"sweep.epsilon": "1/2+1"}, "sweep.epsilon[0]: must be a number"),
        ({"sweep.epsilon": "(-1)^0.5"}, "sweep.epsilon[0]: must be a number"),
        ({"model.sensors.0.height": 1e200}, "model.sensors[0].height: must be at most 1e+100"),
        ({"model.sensors.0.width": 1e-200}, "model.sensors[0].width: must be at least 1e-100"),
        ({"sweep.allocation": "by-mass"}, "give batch too"),
        ({"sweep.epsilon": []}, "sweep.epsilon: is empty"),
        ({"sweep.particles": [2.5]}, "sweep.particles[0]: must be a whole number from 1"),
        ({"sweep.paths": NAN}, "sweep.paths: must be a whole number"),
        ({"error.gamma": -0.5}, "error.gamma: must be below -d1/2 = -0.5"),
        ({"model.horizon": NAN}, "model.horizon: must be a finite number > 0"),
        (
            {"model.signal.atoms.1.weight": -1},
            "model.signal.atoms[1].weight: must be a finite number >= 0",
        ),
        ({"model.signal.atoms.1.direction": [1, 0]}, "atoms[1].direction has 2 coordinates"),
        ({"model.sensors.0.center": [0, 0]}, "sensors[0].center has dimension 2"),
        (
            {
                "model.prior": {
                    "kind": "mixture",
                    "weights": [1],
                    "components": [POINT | {"locaton": 1}],
                }
            },
            'components[0].locaton: unknown key: did you mean "location"',
        ),
        ({"sweep.methods": "brancing"}, 'did you mean "branching"'),
        ({"sweep.methods": "absent:Filter"}, "sweep.methods: cannot load absent:Filter"),
        ({"sweep.methods": "math:pi"}, "math:pi is not a filter"),
        ({"model.sensors": ["absent:h"]}, "model.sensors[0].function: cannot load absent:h"),
        ({"expect.theorem4-i": "consistent"}, 'did you mean "theorem-4-i"'),
        ({"expect.lemma-3": "consistant"}, "expect.lemma-3: 'consistant' is not known"),
        ({"expect.lemma-3.reference": "consistent"}, "is no method or measure of this study"),
        ({"sweep": 3}, "sweep: must be a table"),
        ({"sweep.epsilon": 1e-300}, "steps, past the limit"),
        ({"sweep.particles": 1e12}, "from 1 to 20,000,000"),
        ({"sweep.lines": {"scale": 1e9, "power": 1}}, "particles are past the limit"),
        ({"sweep.paths": 1e5, "sweep.replicates": 1e5}, "past the limit of 20,000,000"),
        ({"model.sensors.0.width": 1e-9}, "limit of 8,388,608 nodes"),
        ({"model.prior.std": 1e12}, "limit of 8,388,608 nodes"),
        (
            {"model.signal.alpha": 1 + 1e-12, "model.signal.atoms.1.weight": 0},
            "limit of 8,388,608 nodes",
        ),
    ],
)
def test_bad_input_names_the_file_the_key_and_the_cause(changes, message, tmp_path):
    result = cli("run", write_study(tmp_path, changes), "--out", tmp_path / "out")
    assert result.exit_code == 2 and "study.toml: " in result.stderr and message in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "content, message",
    [
        (b"seed = 1\nseed 2", "line 2"),
        (b"\0\1\2abcdefgh", "not a text"),
    ],
)
def test_files_that_are_not_studies(content, message, tmp_path):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(rs.InputError, match=message):
        rs.load_study(tmp_path / "s.toml")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: f"# Lévy\n{text}".encode("cp1252"),
    ],
)
def test_however_it_is_saved(save, tmp_path):
    path = write_study(tmp_path)
    clean = rs.load_study(path).model_dump()
    path.write_bytes(save(path.read_text()))
    assert rs.load_study(path).model_dump() == clean


@pytest.mark.parametrize(
    "text, value",
    [
        ("2^-6/3", 1 / 192),
        ("1/4/2", 1 / 8),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("3*2**−02", 0.75),
        ("(1/2)^(3)", 1 / 8),
        ("1e-05/2", 5e-6),
        ("10.05/100", 0.1005),
    ],
)
def test_formulas_have_the_usual_precedence(text, value):
    assert rs.PointPrior(location=text).location == pytest.approx((value,), rel=1e-15)


def test_a_long_ladder_is_planned_without_listing_its_cells_for_each_rung(tmp_path, monkeypatch):
    from ratestudy.study.sweep import _cells

    monkeypatch.setattr("ratestudy.dry_run._on_time", lambda *arguments: ())
    before = sum(_cells.cache_info()[:2])
    study = write_study(tmp_path, {"sweep.epsilon": [1 / k for k in range(1, 101)]})
    assert cli("run", study, "--out", tmp_path / "out", "--dry-run").exit_code == 0
    assert sum(_cells.cache_info()[:2]) - before < 20


@pytest.mark.parametrize("key, value", [("model.horizon", 1e-20), ("model.signal.alpha", 1e-99)])
def test_extreme_models_that_are_allowed_run(key, value, tmp_path):
    assert results_of(tmp_path, {key: value, "sweep.paths": 1}).complete


def test_numbers_as_people_write_them(tmp_path):
    changes = {
        "sweep.particles": 1e4,
        "sweep.epsilon": ["2^-6", "1/64", "1/2^3", 1],
        "sweep.measures": "reference",
    }
    sweep = rs.load_study(write_study(tmp_path, changes)).sweep
    assert (sweep.particles, sweep.epsilon, sweep.measures) == (
        (10_000,),
        (1 / 64, 1 / 8, 1),
        ("reference",),
    )


@pytest.mark.parametrize(
    "path", sorted((ROOT / "studies").glob("*.toml")), ids=lambda path: path.stem
)
def test_shipped_results_are_of_the_shipped_studies(path):
    manifest = Manifest.of(rs.load_study(path))
    assert manifest.study.expect
    if path.stem != "quick":
        stored = Manifest.read(ROOT / "results" / path.stem / "manifest.json")
        assert stored.study.source == manifest.study.source
        assert stored.fingerprints == manifest.fingerprints


DIFFUSION = {"kind": "diffusion", "sigma": 1}


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        (
            "signal",
            {"sigma": 1},
            'dimension; it belongs with kind = "diffusion"',
        ),
        ("signal", {"sigma": 1}, "signal.sigma: unknown key: "),
        ("signal", {"kind": "difusion"}, "signal.kind: 'difusion': did you mean \"diffusion\"?"),
        ("signal", DIFFUSION | {"sigma": [[1, 0]]}, "signal.sigma: must be a square matrix"),
        (
            "signal",
            DIFFUSION | {"sigma": [1, 1]},
            "prior has dimension 1, but signal has dimension 2",
        ),
        (
            "signal",
            DIFFUSION | {"drift": {"kind": "polynomial", "coeficients": 1}},
            'drift.coeficients: unknown key: did you mean "coefficients"?',
        ),
        (
            "signal",
            DIFFUSION | {"drift": {"kind": "linear", "matrix": 1, "offset": [1, 2]}},
            "signal.drift: offset has 2 coordinates",
        ),
        (
            "signal",
            DIFFUSION | {"drift": "absent:f"},
            "signal.drift.function: cannot load absent:f",
        ),
        (
            "signal",
            DIFFUSION | {"drift": {"kind": "tanh"}, "max_step": 1e-12},
            "horizon / signal.max_step is 1e+12 steps",
        ),
        ("prior.covariance", 1, "prior: give std or covariance, not both"),
        (
            "prior",
            {"kind": "normal", "mean": 0, "covariance": -1},
            "prior.covariance: must be positive semi-definite",
        ),
        ("sensors.0.noise", 0, "sensors[0].noise: must be a finite number > 0"),
        ("sensors", [{"kind": "linear", "gain": [1, 2]}], "sensors[0].gain has dimension 2"),
        (
            "sensors",
            [{"kind": "polynomial", "coefficients": 1, "axis": 1}],
            "sensors[0].axis must be from 0 to 0",
        ),
        (
            "sensors",
            [{"kind": "polynomial", "coefficients": [1] * 40}],
            "sensors[0].coefficients: may go up to the power 32",
        ),
    ],
)
def test_a_wrong_diffusion_prior_or_sensor_is_named(key, value, words, tmp_path):
    with pytest.raises(rs.InputError, match=r"study\.toml: model") as refusal:
        rs.load_study(write_study(tmp_path, {f"model.{key}": value}))
    assert words in str(refusal.value)
