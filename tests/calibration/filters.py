"""Whole studies of right and wrong filters, at 32 paths × 4 runs and n = 256, 1,024 and 4,096."""

import math
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

import ratestudy as rs
from ratestudy.execution.reading_rule import reading_rule
from ratestudy.study.metrics import METRICS, metric_named
from ratestudy.study.schedule import Reading
from ratestudy.study.templates import TEMPLATES
from tests.calibration.bugs import BUGS, Bootstrap, can_have
from tests.calibration.models import draw_model, hard_model, misfitting_record, pick
from tests.calibration.scenarios import NO, YES, template, work_of
from tests.calibration.tally import Tally
from tests.calibration.trial import changed, run

DESIGN = {"particles": [256, 1024, 4096], "paths": 32, "replicates": 4}
DRAWN, HARD, MISFITS = 24, 10, 12
OWN_METRIC = "tests.calibration.altered:error_in_cosine"
# The others degenerate or die out on a long record, or take only some models.
RESAMPLERS = "adaptive", "systematic", "multinomial", "sqmc", "residual", "stratified", "ssp"
_MOST_STEPS = 16
_MOST_WORK = 6e8  # particles × steps
_MOST_NODES = 50_000  # of the norm. A signal that spreads far in the plane would take hours
_CLOSE = 1.5  # the factor between the particles advised and those needed
_MOST_CHECKED = 40_000  # particles


@dataclass(frozen=True)
class Case:
    group: str  # "templates", "drawn", "hard" or "misfits"
    name: str
    study: rs.Study  # its methods are right, but for those whose labels are BUGS


def _study(rng, model, right, bugs=(), metrics=("mean", "log-likelihood"), **sweep):
    methods = [{"name": name, "label": name} for name in right]
    for method in methods:
        method |= {"population_cap": 400_000} if method["name"] in ("branching", "ticketed") else {}
    methods += [{"name": Bootstrap(bug, BUGS[bug]), "label": bug} for bug in bugs]
    error = {"metrics": metrics, "target": pick(rng, (0.1, 0.03, 0.02, 0.01))}
    sweep = DESIGN | {"methods": methods} | sweep
    return rs.Study(seed=int(rng.integers(2**31)), model=model, sweep=sweep, error=error)


def _in_turn(choices, index, count):
    return [choices[(index * count + k) % len(choices)] for k in range(count)]


def _bugs(model, index, count):
    """The bugs come in turn, but one that needs several coordinates is tried wherever it can be."""
    bugs = dict.fromkeys([*_in_turn(list(BUGS), index, count), "resamples each coordinate apart"])
    return [bug for bug in bugs if can_have(model, bug)]


def on_a_template(rng, index):
    name = TEMPLATES[index % len(TEMPLATES)]
    model = template(name).model
    sweep = {} if model.signal.is_discrete else {"epsilon": 1 / 16}
    study = _study(rng, model, _in_turn(RESAMPLERS, index, 6), _bugs(model, index, 4), **sweep)
    return Case("templates", name, study)


def on_a_drawn_model(rng, index):
    """The built-in methods and the metrics come in turn, so that every seed has them all."""
    right = dict.fromkeys([list(rs.METHODS)[index % len(rs.METHODS)], pick(rng, RESAMPLERS)])
    metric = [*METRICS, OWN_METRIC][index % (len(METRICS) + 1)]
    while True:
        dimension = pick(rng, (1, 1, 1, 1, 2, 2, 3, 5))
        model = rs.Model(**draw_model(rng, dimension))
        sweep = {"measures": pick(rng, ("physical", "physical", "physical", "reference"))}
        if not model.signal.is_discrete:
            sweep["epsilon"] = min(model.horizon / pick(rng, (4, 8, _MOST_STEPS)), 1)
        try:
            # The filter with bugs can be read only at observations.
            bugs = _bugs(model, index, 2) if metric_named(metric).reads is Reading.HORIZON else []
            study = _study(rng, model, right, bugs, [metric, "log-likelihood"], **sweep)
            study = changed(study, {"error.time_points": 4}) if "sup" in metric else study
            if work_of(study) < _MOST_WORK and len(reading_rule(study).nodes) < _MOST_NODES:
                return Case(
                    "drawn", f"{type(model.signal).__name__}, d1 = {dimension}, {metric}", study
                )
        except rs.InputError:
            continue


def on_a_hard_model(rng, index):
    name, model = hard_model(rng, index)
    return Case("hard", name, _study(rng, rs.Model(**model), _in_turn(RESAMPLERS[:3], index, 2)))


def on_a_misfit(rng, index):
    name, model, values = misfitting_record(rng, index)
    right = _in_turn(RESAMPLERS[:4], index // 4, 2)
    return Case(
        "misfits", name, _study(rng, rs.Model(**model), right, record=rs.Observations(1, values))
    )


DRAWS = [
    *((on_a_template, index) for index in range(len(TEMPLATES))),
    *((on_a_drawn_model, index) for index in range(DRAWN)),
    *((on_a_hard_model, index) for index in range(HARD)),
    *((on_a_misfit, index) for index in range(MISFITS)),
]


def draw_case(seed, place):
    drawing, index = DRAWS[place]
    return drawing(np.random.default_rng([seed, place, 2]), index)


def score_case(case, folder):
    tally = Tally()
    # The likelihood's exact variance on each path is not scored, and can be most of the time.
    with patch("ratestudy.execution.path_columns._MOST_STEPS_ON_A_PATH", 0):
        results = run(case.study, folder / "study")
    judged = results.verdicts.query("verdict != 'not-applicable'")
    for row in judged.query("claim == 'converges'").itertuples():
        note = f"{row.method} is {row.verdict}: {row.sentence}"
        if row.method in BUGS:
            tally.count(("caught", row.method), row.verdict == NO, note * (row.verdict != NO))
            tally.count(("wrong but passed",), row.verdict == YES)
            continue
        is_noted = row.verdict == NO or (row.verdict != YES and case.group == "templates")
        tally.count(("passed", case.group), row.verdict == YES, note * is_noted)
        tally.count(("false alarm", "studies", case.group), row.verdict == NO)
    for row in judged.query("claim == 'unbiased' and method not in @BUGS").itertuples():
        note = f"{row.method} is biased: {row.sentence}" * (row.verdict == NO)
        tally.count(("called biased",), row.verdict == NO, note)
    if case.group in ("templates", "drawn"):
        _check_a_need(case.study, results, folder / "need", tally)
    return tally


def _check_a_need(study, results, folder, tally):
    """On fresh paths, the target should be met between fewer and more particles than advised."""
    needs = results.needs.query("method not in @BUGS and typical_particles < @_MOST_CHECKED")
    for need in needs.head(1).itertuples():
        count = need.typical_particles
        sizes = [max(round(count / _CLOSE), 1), math.ceil(_CLOSE * count)]
        changes = {"seed": study.seed + 1, "sweep.particles": sizes, "sweep.replicates": 1}
        changes |= {
            "sweep.paths": 24,
            "sweep.methods": [need.method],
            "error.metrics": "test-functions",
        }
        outputs = run(changed(study, changes), folder).outputs
        few, many = outputs.query("output == 'mean'").typical / study.error.target
        is_close = few > 1 > many
        note = f"{need.method}: {count:.0f} particles leave {few:.2f} to {many:.2f} of the target"
        where = "within" if 256 <= count <= 4096 else "extrapolated"
        tally.count(("needs", where), is_close, note * (not is_close))
