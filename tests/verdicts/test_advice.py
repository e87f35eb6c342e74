"""On real studies: following a verdict's advice removes its reason, and units change no verdict."""

import pytest

from tests.calibration.scenarios import ONE_BY_ONE, SHORT, TINY, Scenario, small, wrong
from tests.calibration.trial import score
from tests.support import results_of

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


@pytest.mark.parametrize(
    "scenario, bias",
    [
        (Scenario("in other units", 1, units=30, shift=-50, sweep=small(SHORT, 24)), None),
        (
            Scenario(
                "degenerate",
                1,
                "weighted",
                height=3,
                horizon=8,
                sweep=small(TINY, 16, **ONE_BY_ONE),
            ),
            None,
        ),
        (wrong("Blind", 1, horizon=0.25, sweep=small(0.125, 200, particles=256)), 0.3),
        (wrong("WrongGain", 1, sweep=small(SHORT, 64)), 0.15),
        (wrong("WrongGain", 1, label=", few paths", sweep=small(0.25, 16, batch=4096)), 0.15),
        (wrong("WrongMotion", 1, units=30, sweep=small(SHORT, 24, batch=1024)), 0.06),
        (
            wrong("OffByFour", 1, {"unbiased": "contradicted"}, sweep=small(0.25, 48, batch=1024)),
            0.06,
        ),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_seeded_part_of_the_calibration(scenario, bias):
    counts, wrong_verdicts = score(scenario, 0, bias)
    assert wrong_verdicts == [] and counts["caught"] == counts["to catch"] == (bias is not None)
