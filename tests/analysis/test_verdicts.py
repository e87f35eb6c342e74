import json

import numpy as np
import pytest

import ratestudy as rs
from ratestudy.analysis.paper import CLAIMS
from ratestudy.report.phrases import as_settings
from tests.support import cli, fill, model, results_of, verdicts, write_study
from tests.synthetic import LADDER, power_law, verdict_on

YES, NO = "consistent", "contradicted"
EIGHTH, QUARTER = {"rms": power_law(-1 / 8)}, {"rms": power_law(-1 / 4)}
LINES = {"lines": [{"scale": 4, "power": 0.5}, {"scale": 4, "power": 0.55}]}
RIVAL = {"paper": False}
EARLY = {"onset": (1, 0.01)}
ROUGH = {"study": {"error": {"gamma": -4.5}}}
DEGENERATE = {"scatter": lambda e, n: 3.0}
ONE_RUN = {"epsilon": 0.125, "particles": 256, "replicates": 1, "paths": 400}


def crossing(steady):
    return {"rms": lambda e, n: np.sqrt((steady + e**-0.5) / n)}


def bias(function):
    return {"bias": function}


# The third entry is a verdict, or the reason for an inconclusive one.
CASES = [
    ("theorem-4-i", EIGHTH, YES, "-1/8 or more"),
    ("theorem-4-i", {"rms": power_law(0)}, YES, ""),
    ("theorem-4-i", QUARTER, NO, "-0.2"),
    ("theorem-4-i", {"rms": power_law(-0.175)}, "wide", "too wide"),
    ("theorem-4-i", {"paths": 8}, "few-paths", "sweep.paths = 32"),
    ("theorem-4-i", {"paths": 16, "noise": 2}, "heavy-tails", "a few paths"),
    ("theorem-4-i", {"paths": 16, "noise": 1.2, "epsilon": LADDER[-3:]}, "wide", "too wide"),
    ("theorem-4-i", {"epsilon": LADDER[-2:]}, "few-epsilons", "too few points"),
    ("theorem-4-i", {"lose": True}, "partial", "partial"),
    ("theorem-4-i", crossing(40), "drift", "drift"),
    ("theorem-4-i", {"particles": 1}, "small-n", "sweep.particles = [1, 128]"),
    ("theorem-4-i", {"reference_error": 0.01}, "coarse-reference", "reference.tolerance"),
    ("theorem-4-i", ROUGH, "not-applicable", "γ"),
    # Cells outside the hypothesis misbehave, and must be left out.
    (
        "theorem-4-i",
        {
            "rms": lambda e, n: np.where(n * e**0.5 < 1, 1e3, 1) * e**-0.125 / n**0.5,
            "particles": [16, 2048],
        },
        YES,
        "",
    ),
    # Before the onset a shallow slope shows nothing, while a steep one still refutes the bound.
    ("theorem-4-i", EIGHTH | EARLY, "before-onset", 'sweep.epsilon = ["2^-20"'),
    ("theorem-4-i", QUARTER | EARLY, NO, ""),
    ("theorem-4-i", EIGHTH | {"exact": lambda e: 100 + e**-0.5}, "before-onset", "grows with 1/ε"),
    ("theorem-4-i", EIGHTH | EARLY | {"exact": lambda e: e**-0.5}, YES, ""),
    ("theorem-4-i", EIGHTH | {"onset": None}, "old-rows", "format 1"),
    ("theorem-4-i", {"rho": lambda e: 8 * e**0.5}, "coarse-ladder", "too strong"),
    ("theorem-4-i", {"study": {"model": model(horizon=2**-6)}}, "coarse-ladder", "too few"),
    ("theorem-4-i", {"exact": lambda e: e**-0.5 - 5, "epsilon": LADDER[3:6]}, "coarse-ladder", ""),
    (
        "theorem-4-i",
        {"rms": power_law(-0.23), "noise": 0.8, "epsilon": LADDER[-3:]},
        "drift",
        "on their way",
    ),
    ("corollary-5-i", EIGHTH, YES, ""),
    ("corollary-5-i", QUARTER, NO, ""),
    ("corollary-5-i", {"study": {"error": {}}}, "not-measured", "rms-sup-increment"),
    ("theorem-4-ii", {"rms": power_law(0, -1)}, YES, ""),
    ("theorem-4-ii", {"rms": power_law(0, -0.4)}, NO, ""),
    ("theorem-4-ii", {"rms": power_law(0, -0.4)} | DEGENERATE, "small-n", "too few particles"),
    ("theorem-4-ii", {"rms": lambda e, n: (n + 1000) ** -0.5}, "drift", "sweep.particles = [2048,"),
    (
        "theorem-4-ii",
        {"rms": power_law(0, -0.4), "scatter": lambda e, n: 0.4},
        "small-n",
        "differ widely",
    ),
    ("theorem-4-ii", {"rms": power_law(0, 0), "scatter": lambda e, n: 0.4}, "small-n", "too few"),
    ("theorem-4-ii", {"rms": power_law(0, 0)}, NO, "0.00"),
    ("theorem-4-ii", {"particles": [64, 256]}, "few-sizes", "[64, 256, 1024]"),
    ("corollary-5-ii", {"rms": power_law(0, -0.4)}, NO, ""),
    ("corollary-5-ii", {"study": {"model": model(1.5)}}, "not-applicable", "α = 2"),
    ("quarter-rate", QUARTER, YES, "-1/4; the n exponent"),
    ("quarter-rate", EIGHTH, NO, ""),
    ("quarter-rate", {"rms": power_law(-1 / 2)}, NO, ""),
    ("quarter-rate", {"rms": power_law(-1 / 4, -0.7)}, NO, "n exponent"),
    ("quarter-rate", {"rms": power_law(0)} | EARLY, "before-onset", ""),
    ("quarter-rate", EIGHTH | DEGENERATE, "small-n", ""),
    ("quarter-rate", EIGHTH | {"scatter": lambda e, n: 50 / n}, NO, ""),
    ("declared-order", RIVAL | {"order": 0, "rms": power_law(0)}, YES, "in line with 0"),
    ("declared-order", RIVAL | {"order": 0, "rms": power_law(0)} | EARLY, "before-onset", ""),
    ("declared-order", RIVAL | {"order": 0}, NO, "needs 0"),
    ("declared-order", RIVAL | {"order": -0.5}, NO, "needs -1/2"),
    ("declared-order", RIVAL | {"order": -0.5, "rms": power_law(-0.5)}, YES, ""),
    ("declared-order", RIVAL | {"order": None}, "not-applicable", "declares"),
    ("equation-2", EIGHTH | LINES, YES, "1/8 or more"),
    ("equation-2", QUARTER | LINES, NO, "slower convergence"),
    ("equation-2", {"rms": power_law(-0.19)} | LINES, NO, "is 0.06"),
    ("equation-2", EIGHTH | LINES | EARLY, "before-onset", ""),
    ("equation-2", {"lines": LINES["lines"][1:]}, "not-measured", "sweep.lines"),
    ("equation-2", {"lines": {"scale": 0.5, "power": 0.5}}, "not-measured", "sweep.lines"),
    ("lemma-3", {}, YES, "L4"),
    ("lemma-3", {"rho": lambda e: e**0.9 / (e**0.4 + 0.05)}, YES, ""),
    ("lemma-3", {"rho": lambda e: e**0.5 / 3 + 0.0005}, "drift", ""),
    ("lemma-3", {"rho": lambda e: 0.4 * e**0.25}, NO, ""),
    ("lemma-3", {"rho": lambda e: np.tanh(40 * e**0.5)}, "coarse-ladder", ""),
    ("lemma-9", LINES, YES, "along"),
    ("lemma-9", {}, YES, "at n = 2048"),
    ("lemma-9", LINES | {"mass": lambda e, n: e**-0.125}, NO, ""),
    ("lemma-9", LINES | bias(lambda e, n, m: e**-0.25), NO, ""),
    ("lemma-9", {"mass": lambda e, n: e**-0.125}, "not-measured", "sweep.lines"),
    ("lemma-9", {"particles": [4, 16]}, "small-n", "[4, 16, 2048]"),
    ("lemma-9", RIVAL, "not-applicable", "branching algorithm"),
    ("unbiased", {}, YES, "is excluded"),
    ("unbiased", bias(lambda e, n, m: 0.01), NO, "is 0.01"),
    ("unbiased", bias(lambda e, n, m: -0.01), NO, "is -0.01"),
    ("unbiased", {"wave_bias": 0.01}, NO, ""),
    # Biases that cancel over paths: with the mass, and with nothing that the harness knows of.
    ("unbiased", bias(lambda e, n, m: 0.3 * (m - m.mean())) | ONE_RUN, NO, ""),
    ("unbiased", bias(lambda e, n, m: 0.05 * np.sin(1e4 * m)), NO, "is 0.03"),
    (
        "unbiased",
        bias(lambda e, n, m: 0.05 * (e == 2**-14) * (n == 128)),
        NO,
        "ε = 2^-14 and n = 128",
    ),
    ("unbiased", bias(lambda e, n, m: 0.01) | {"reference_error": 0.002}, YES, ""),
    ("unbiased", bias(lambda e, n, m: 0.01) | {"reference_error": 0.0002}, NO, ""),
    (
        "unbiased",
        bias(lambda e, n, m: 0.0096 * (e == 2**-14) * (n == 128)),
        "wide",
        "signs of a bias",
    ),
    ("unbiased", DEGENERATE, "degenerate", "degenerate"),
    ("unbiased", DEGENERATE | {"replicates": 1}, "degenerate", "degenerate"),
    ("unbiased", {"scatter": lambda e, n: np.where(n == 128, 3, 0.02)}, YES, "leaving out 7"),
    ("unbiased", DEGENERATE | ONE_RUN, "unpaired", "sweep.replicates"),
    ("unbiased", {"scatter": lambda e, n: 0.1} | ONE_RUN, "unpaired", "one run on a path"),
    (
        "unbiased",
        {"scatter": lambda e, n: 0.5, "epsilon": 0.5, "paths": 32},
        "wide",
        "sweep.replicates",
    ),
    ("unbiased", {"drop": ["wave_errors"]}, YES, ""),
    ("unbiased", {"drop": ["wave_errors"], "wave_bias": 0.01}, NO, ""),
    (
        "unbiased",
        {"drop": ["wave_errors"], "study": {"model": model(weights=(200, 200))}},
        "old-rows",
        "wave_errors",
    ),
    # These rows hold errors at the horizon alone, as those of the earlier formats do.
    ("converges", {}, YES, "at the last time"),
    ("converges", {"rms": lambda e, n: np.sqrt(0.04 + 1 / n)}, NO, "over time does not fall"),
    ("converges", bias(lambda e, n, m: 0.02), NO, "log-likelihood is 0.02 too high"),
    ("converges", bias(lambda e, n, m: 12 / n), YES, ""),
    ("converges", {"rms": power_law(0, -0.1)} | DEGENERATE, "small-n", "Too few particles"),
    ("converges", {"particles": 64}, "few-sizes", "[64, 256, 1024]"),
    ("converges", {"reference_error": 0.01}, "coarse-reference", "reference.tolerance"),
    ("converges", {"drop": ["wave_errors", "normalised_wave_errors"]}, YES, ""),
    (
        "converges",
        bias(lambda e, n, m: 0.02) | {"study": {"error": {"metrics": "normalised"}}},
        YES,
        "",
    ),
    ("converges", {"wave_bias": 0.02, "study": {"error": {"metrics": "normalised"}}}, NO, ""),
    ("proposition-2", {}, YES, "exact RMS"),
    ("proposition-2", {"over_exact": 1.2}, NO, "is 1."),
    ("proposition-2", bias(lambda e, n, m: 0.01), NO, "bias"),
    ("exact-error", {"exact": lambda e: e**-0.5}, YES, "exact curve"),
    ("exact-error", {"over_exact": 0.8}, NO, "is 0.8"),
    ("exact-error", {"noise": 1.2, "paths": 16, "epsilon": 0.5}, "wide", "sweep.replicates"),
    ("exact-error", {"scatter": lambda e, n: 1.0}, "small-n", "Rare families"),
    ("exact-error", {"exact": lambda e: 3 * e**-0.5}, NO, "to the exact curve is 0.5"),
    ("exact-error", {"exact": lambda e: e**-0.55 / 1.3}, NO, "over the exact curve is 0.025"),
    ("exact-error", {"exact": lambda e: 300 * e**-0.5, "mass_spread": 0.9}, YES, ""),
]


@pytest.mark.parametrize("claim, law, expected, words", CASES)
def test_verdicts_on_errors_of_known_law(claim, law, expected, words, tmp_path):
    found = verdict_on(claim, tmp_path, **law)
    told = f"{found.sentence} {as_settings(found.advice)}"
    assert (found.reason or found.verdict) == expected and words in told, told
    assert bool(found.reason) == (found.verdict == "inconclusive")
    json.dumps(found._asdict(), allow_nan=False)
    # The rows' law is fixed, so this follows only advice that is about the study's design.
    if expected in ("few-paths", "few-epsilons", "few-sizes", "not-measured", "unpaired"):
        again = verdict_on(claim, tmp_path / "again", **followed(law, found.advice))
        assert again.reason != expected


def followed(law, advice):
    law = law | {key[6:]: value for key, value in advice.items() if key.startswith("sweep.")}
    if "error.metrics" in advice:
        law["study"] = {"error": {"metrics": advice["error.metrics"]}}
    return law


def test_the_numbers_are_those_of_the_sentence(tmp_path):
    found = verdict_on("equation-2", tmp_path, **LINES)
    boundary, inside = found.numbers
    assert (
        f"{boundary['value']:.3f} [{boundary['low']:.3f}, {boundary['high']:.3f}]" in found.sentence
    )
    assert (boundary["verdict"], boundary["required"]) == (NO, "1/8 or more")
    assert found.sentence.endswith(CLAIMS["equation-2"].proviso)
    assert inside["verdict"] == YES and inside["value"] == pytest.approx(
        0.025, abs=inside["high"] - inside["low"]
    )


BROKEN = """
import numpy as np
import ratestudy

PAPER = ratestudy.METHODS["branching"]

class Sound(ratestudy.SelectionFilter):
    follows_paper = True

    def select(self, step, rng):
        return PAPER.select(step, rng)

class SharedNumbers(Sound):
    def select(self, step, rng):
        return ratestudy.Selection(np.floor(np.exp(step.log_ratio) + rng.random()))

class NoCompensator(Sound):
    def run(self, model, observed, particles, rng, readouts):
        class Careless(type(model)):
            def log_ratio(self, x, increment, epsilon):
                return self.h(x) @ increment

        return super().run(Careless(**dict(model)), observed, particles, rng, readouts)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, caught",
    [("Sound", ""), ("NoCompensator", "bias of its likelihood"), ("SharedNumbers", "exact RMS")],
)
def test_the_check_has_teeth(method, caught, tmp_path, no_figures):
    (tmp_path / "broken.py").write_text(BROKEN)
    changes = {
        "sweep.methods": f"broken:{method}",
        "sweep.paths": 32,
        "sweep.particles": [64, 256, 1024],
    }
    changes |= {
        "sweep.epsilon": 0.0625,
        "sweep.replicates": 3,
        "expect.proposition-2": "consistent",
    }
    fill(write_study(tmp_path, changes), tmp_path / "out")
    (tmp_path / "broken.py").write_text("raise SystemExit('report and check must not run this')")
    assert cli("report", tmp_path / "out").exit_code == 0
    result = cli("check", tmp_path / "out")
    assert result.exit_code == bool(caught) and caught in result.stdout
    assert ("found contradicted" in result.stdout) == bool(caught)


@pytest.mark.parametrize(
    "missing", ["rows/runs/*", "verdicts.json", "manifest.json", "status.json"]
)
def test_a_result_that_passes_fails_once_a_file_is_missing(missing, tmp_path, no_figures):
    fill(write_study(tmp_path, {"expect.lemma-3": "inconclusive"}), tmp_path / "out")
    rs.report_study(tmp_path / "out")
    assert cli("check", tmp_path / "out").exit_code == 0
    next((tmp_path / "out").glob(missing)).unlink()
    assert cli("check", tmp_path / "out").exit_code == 1


@pytest.mark.slow
def test_a_weak_sensor_on_a_coarse_ladder_confirms_nothing(tmp_path):
    changes = {"model.sensors.0.height": 0.25, "sweep.epsilon": [1, 0.5, 0.25], "sweep.paths": 64}
    results = results_of(tmp_path, changes | {"sweep.measures": "reference", "sweep.batch": 256})
    (fit,) = results.fits.query("variable == 'epsilon'").itertuples()
    assert abs(fit.exponent + 0.127) < fit.high - fit.low
    assert verdicts(results)["theorem-4-i"] == verdicts(results)["quarter-rate"] == "inconclusive"
    assert max(results.verdicts.advice[0]["sweep.epsilon"]) < 0.25
    assert verdicts(results)["exact-error"] != "contradicted"


def test_expectations_bind_the_right_methods(tmp_path):
    from ratestudy.analysis.stored import expected_verdicts
    from ratestudy.storage.manifest import Manifest

    expect = {
        "lemma-3": "consistent",
        "unbiased": {"all": "consistent", "weighted/reference": "inconclusive"},
    }
    changes = {
        "sweep.methods": ["branching", "weighted"],
        "sweep.measures": ["physical", "reference"],
    }
    expected = expected_verdicts(
        Manifest.of(rs.load_study(write_study(tmp_path, changes | {"expect": expect})))
    )
    assert len(expected) == 6 and ("lemma-3", "weighted", "physical") not in expected
    assert [key for key, v in expected.items() if v == "inconclusive"] == [
        ("unbiased", "weighted", "reference")
    ]
