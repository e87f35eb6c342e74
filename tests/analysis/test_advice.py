"""Following a verdict's advice removes its reason, and asks for no more than that takes."""

import pytest

from ratestudy.stats.ladder import MARGIN
from tests.calibration.scenarios import SHORT
from tests.support import results_of
from tests.synthetic import power_law, verdict_on

MODEL = {"model.horizon": 0.25, "sweep.paths": 16, "sweep.batch": 64, "sweep.replicates": 1}
WIDE = {
    "model.prior.std": 8,
    "model.sensors.0.width": 8,
    "model.signal": {"alpha": 2, "isotropic": 32},
}
STRONG = {
    "model.sensors.0.height": 3,
    "model.horizon": 4,
    "sweep.methods": "weighted",
    "sweep.batch": 1,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "claim, changes, reason",
    [
        ("lemma-9", {"sweep.epsilon": SHORT, "sweep.particles": [4, 16]}, "small-n"),
        ("theorem-4-i", {"sweep.epsilon": [2**-6, 2**-8, 2**-10], "sweep.particles": 4}, "small-n"),
        ("theorem-4-i", {"sweep.epsilon": SHORT} | WIDE, "before-onset"),
        (
            "lemma-3",
            {"sweep.epsilon": [2**-2, 2**-3, 2**-4], "model.sensors.0.height": 4},
            "coarse-ladder",
        ),
        (
            "proposition-2",
            {"sweep.epsilon": 2**-11, "sweep.particles": 512, "sweep.batch": 2**14},
            "not-measured",
        ),
        (
            "unbiased",
            {"sweep.epsilon": 0.25, "sweep.particles": 4, "sweep.replicates": 2} | STRONG,
            "degenerate",
        ),
        ("unbiased", {"sweep.epsilon": 0.25, "sweep.particles": 32, "sweep.batch": 64}, "wide"),
        (
            "theorem-4-ii",
            {"sweep.epsilon": 0.25, "reference.tolerance": 0.5, "sweep.particles": [1e4, 3e4, 1e5]},
            "coarse-reference",
        ),
    ],
)
def test_following_the_advice_removes_the_reason(claim, changes, reason, tmp_path):
    def verdict(folder, changes):
        (tmp_path / folder).mkdir()
        return results_of(tmp_path / folder, MODEL | changes).verdicts.set_index("claim").loc[claim]

    before = verdict("before", changes)
    assert before.reason == reason and before.advice, before.sentence
    after = verdict("after", changes | before.advice)
    # So few paths may leave an interval wide. Lemma 9's short ladder then shows its drift.
    remaining = {"", "wide", "drift"} if claim == "lemma-9" else {"", "wide"}
    assert after.reason in remaining - {reason}, after.sentence
    assert after.verdict != "contradicted" or claim == "theorem-4-i"


@pytest.mark.parametrize("noise", [0.7, 0.8])
def test_the_paths_advised_decide_and_are_not_twice_too_many(noise, tmp_path):
    law = {"rms": power_law(0), "noise": noise, "epsilon": 0.5, "mass_spread": 0.0}
    before = verdict_on("theorem-4-ii", tmp_path / "before", paths=48, **law)
    after = verdict_on(
        "theorem-4-ii", tmp_path / "after", paths=before.advice["sweep.paths"], **law
    )
    (exponent,) = after.numbers
    assert (before.reason, after.verdict) == ("wide", "consistent")
    assert exponent["high"] - exponent["value"] > MARGIN / 1.65 / 2**0.5


FORGETFUL = {
    "model.signal": {"kind": "diffusion", "sigma": 6, "drift": {"kind": "linear", "matrix": -20}},
    "model.sensors": [{"kind": "bump", "height": 1.5, "center": 0.5, "width": 0.5}],
    "sweep.methods": "ticketed",
    "sweep.epsilon": [2**-4, 2**-6, 2**-8],
    "error.metrics": "normalised",
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_signal_that_forgets_fast_still_has_an_onset(seed, tmp_path):
    changes = MODEL | FORGETFUL | {"model.horizon": 1, "sweep.batch": 1, "seed": seed}
    found = results_of(tmp_path, changes).verdicts.set_index("claim").loc["declared-order"]
    assert found.reason == "before-onset"
    assert 2**-17 <= found.advice["sweep.epsilon"][0] <= 2**-12


@pytest.mark.parametrize(
    "law, words, has_advice",
    [
        ({"onset": (1, 0)}, "grows with 1/ε", True),
        ({"onset": (1, 0), "rho": lambda e: 0 * e}, "nothing branches", False),
        ({"onset": (1, 1e-5)}, "grows with 1/ε", False),
    ],
)
def test_a_missing_onset_is_given_its_true_cause(law, words, has_advice, tmp_path):
    found = verdict_on("theorem-4-i", tmp_path, rms=power_law(0), **law)
    assert words in found.sentence and bool(found.advice) == has_advice
