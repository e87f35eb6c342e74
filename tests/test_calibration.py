"""The calibration draws everything that is built in, and scores what it should."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

import ratestudy as rs
from ratestudy.model.drifts import Drift
from ratestudy.model.model import AnySignal
from ratestudy.model.paths import MEASURES
from ratestudy.model.priors import Prior
from ratestudy.model.sensors import Sensor
from ratestudy.study.metrics import METRICS
from tests.calibration import filters, repeats, state_spaces
from tests.calibration.bugs import BUGS, Bootstrap, can_have
from tests.calibration.models import autoregression
from tests.calibration.scenarios import (
    ONE_BY_ONE,
    SEED,
    SHORT,
    TINY,
    Scenario,
    faulty,
    papers_study,
    small,
)
from tests.calibration.targets import Row, outcome
from tests.calibration.trial import score


def classes_of(union):
    members = get_args(get_args(union)[0])
    return {(get_args(member) or [member])[0] for member in members}


def test_everything_built_in_is_drawn():
    studies = [filters.draw_case(SEED, k).study for k in range(len(filters.DRAWS))]
    models = [study.model for study in studies]
    methods = [method for study in studies for method in study.sweep.entries]
    parts = [(m.signal, m.prior, *m.sensors, *m.signal.inner_parts) for m in models]
    kinds = set().union(*map(classes_of, (AnySignal, Drift, Prior, Sensor)))
    assert kinds <= {type(part) for each in parts for part in each}
    laws = get_args(rs.LinearSensor.model_fields["law"].annotation)
    assert set(laws) <= {sensor.law for model in models for sensor in model.sensors}
    assert set(rs.METHODS) <= {method.name for method in methods}
    assert set(BUGS) <= set(methods)
    assert {*METRICS, filters.OWN_METRIC} == {m for study in studies for m in study.error.metrics}
    assert set(MEASURES) == {study.sweep.measures[0] for study in studies}
    assert {min(model.d1, 5) for model in models} >= {1, 2, 3, 5}
    assert any(study.sweep.record for study in studies)


def test_most_bugs_can_be_tried_on_a_model_of_four_functions():
    model = state_spaces.bearings(np.random.default_rng(SEED))
    assert sum(can_have(model, bug) for bug in BUGS) > len(BUGS) / 2


DEGENERATE = papers_study(small(TINY, 16, **ONE_BY_ONE), "weighted", height=3, horizon=8)
WRONG_GAIN = faulty("WrongGain", sweep=small(0.25, 16, batch=4096))


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        Scenario("in other units", papers_study(small(SHORT, 24), units=30, shift=-50)),
        Scenario("degenerate", DEGENERATE),
        faulty("Blind", horizon=0.25, sweep=small(0.125, 200, particles=256)),
        WRONG_GAIN,
        faulty("WrongMotion", units=30, sweep=small(SHORT, 24, batch=1024)),
        faulty("OffByFour", sweep=small(0.25, 48, batch=1024)),
    ],
    ids=lambda scenario: scenario.name,
)
def test_a_seeded_part_of_the_calibration(scenario, tmp_path):
    tally = score(scenario, tmp_path)
    assert tally.notes == []
    if scenario.truth.get("unbiased"):
        assert tally.share("false verdict", "unbiased") == (0, 1)


def test_a_false_verdict_is_counted(tmp_path):
    tally = score(replace(WRONG_GAIN, truth={"converges": None}), tmp_path)
    assert tally.share("false verdict", "unbiased") == tally.share("false finding") == (1, 1)


def test_right_and_wrong_filters_are_counted(tmp_path):
    methods = ["adaptive", {"name": Bootstrap(), "label": "forgets its weights"}]
    methods.append({"name": Bootstrap("forgets its weights"), "label": "said to be right"})
    sweep = filters.DESIGN | {"methods": methods, "particles": [64, 256, 1024]}
    study = rs.Study(model=autoregression(4), sweep=sweep, error={"target": 0.05})
    tally = filters.score_case(filters.Case("templates", "", study), tmp_path)
    assert tally.share("false alarm") == tally.share("passed") == (1, 2)
    assert (tally.share("caught"), tally.share("needs")) == ((0, 1), (1, 1))


def test_the_repeats_would_count_a_false_alarm(monkeypatch):
    monkeypatch.setattr(
        repeats, "FILTERS", {"": Bootstrap(), "wrong": Bootstrap("takes the next parent", 1)}
    )
    monkeypatch.setattr(repeats, "REPEATS", 2)
    monkeypatch.setattr(repeats, "_model", lambda *_: (rs.Model(**autoregression(3)), 1.0))
    assert repeats.score_repeats(SEED, 0).share("false alarm") == (2, 4)


@pytest.mark.parametrize("hits, words", [(94, "met"), (90, "within chance"), (80, "FAILED")])
def test_a_target_fails_only_beyond_chance(hits, words):
    assert words in outcome(Row("", (), least=0.93), hits, 100)
    assert words in outcome(Row("", (), most=0.07), 100 - hits, 100)
