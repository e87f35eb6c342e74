"""Studies whose right answers are known, drawn at random from a seed."""

import tempfile
import tomllib
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

import ratestudy as rs
from ratestudy.cli import MODELS
from ratestudy.execution.plan import StudyPlan, budgets_of
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.store import Store
from ratestudy.study.metrics import METRICS
from ratestudy.workflow import _whole_study
from tests.calibration.altered import CHANGES
from tests.calibration.models import draw_model, pick
from tests.support import ROOT

SEED, COUNT = 1000, 170
YES, NO = "consistent", "contradicted"
# What the theorem of docs/rate.md implies, or else what the shipped studies show beyond doubt.
PAPER = dict.fromkeys(("theorem-4-i", "corollary-5-i", "equation-2"), NO)
BIASED = {"unbiased": NO, "converges": NO}
MISLED = "WrongGain", "SlightlyWrongGain", "Lagged", "Tempered", "WrongMotion", "WrongPrior"
FAULTS = {
    **dict.fromkeys((*MISLED, "RoundedData", "Blind", "RoundedOffspring", "NoCompensator"), BIASED),
    "OffByFour": {"unbiased": NO},
    "SharedNumbers": {"converges": NO},
    "ClaimsNoPenalty": {"declared-order": NO},
    "ClaimsAHalf": {"declared-order": NO},
}

STARTER = tomllib.loads((ROOT / "ratestudy/study/starter.toml").read_text(encoding="utf-8"))
SHORT, MIDDLE = [2**-2, 2**-4, 2**-6], [2**-4, 2**-6, 2**-8, 2**-10]
UNEVEN, TINY = [0.3, 0.07, 0.011, 0.003, 0.0007], [1, 0.5, 0.25]
SIZES = [16, 64, 256], [64, 256, 1024], [64, 256, 1024], [50, 150, 600, 2000], [256, 1024, 4096]
LINES = [{"scale": 8, "power": 0.5}, {"scale": 8, "power": 0.55}]
ONE_BY_ONE = {"batch": None, "allocation": "even", "replicates": 2}
OWN_METRIC = "tests.calibration.altered:error_in_cosine"
_MOST_STEPS = 64
_REPEATS = 4
_MOST_SECONDS, _MOST_TO_REPEAT = 4.0, 1.5  # as a dry run estimates them, on any machine


@dataclass(frozen=True)
class Scenario:
    name: str
    study: rs.Study
    truth: dict = field(default_factory=lambda: PAPER)  # any other claim holds; None is not scored
    law: str = "root-n"  # that its error follows in the end. It may also be "faster"
    repeats: int = 1  # on fresh seeds, which together show what its intervals should cover
    is_template: bool = False


def small(epsilon, paths, measure="physical", **more):
    even = {"batch": 256, "allocation": "even"}
    return {"epsilon": epsilon, "paths": paths, "measures": measure} | even | more


def papers_study(
    sweep=(), method="branching", seed=0, height=1, horizon=1, units=1, shift=0, alpha=2, **error
):
    """The starter study in other units, with changes to its sweep."""
    model = {
        "horizon": horizon,
        "signal": {"alpha": alpha, "isotropic": 0.5 * units**alpha},
        "prior": {"kind": "normal", "mean": shift, "std": units},
        "sensors": [{"kind": "bump", "height": height, "center": shift, "width": units}],
    }
    sweep = STARTER["sweep"] | {"methods": [method]} | dict(sweep)
    return rs.Study(seed=seed, model=model, sweep=sweep, error={"time_points": 2} | error)


def faulty(name, **settings):
    truth = FAULTS[name]
    study = papers_study(method=f"tests.calibration.faulty:{name}", **settings)
    return Scenario(name, study, truth, "floor" if "converges" in truth else "root-n")


def templates(seed):
    for name in MODELS:
        file = "starter.toml" if name == MODELS[0] else f"models/{name}.toml"
        study = rs.load_study(ROOT / "ratestudy/study" / file)
        yield Scenario(name, study.model_copy(update={"seed": seed}), is_template=True)


def draw(seed, index):
    """A study that the harness accepts. A quarter are about the paper's claims. The rest take the
    built-in methods and the changes in turn, so that every seed has them all."""
    rng = np.random.default_rng([seed, index])
    subjects = [*rs.METHODS, *CHANGES, *list(CHANGES)[1:6]]  # the plainest faults come twice
    subject = subjects[(index - index // 4) % len(subjects)]
    drawing = partial(_about_any_filter, subject) if index % 4 else _about_the_paper
    while True:
        try:
            scenario = drawing(rng, int(rng.integers(2**31)))
            seconds = _estimate(scenario.study)
        except rs.InputError:
            continue
        is_quick = seconds < _MOST_TO_REPEAT and scenario.study.model.d1 == 1
        if index % 4 and is_quick and rng.random() < 0.35:
            return replace(scenario, repeats=_REPEATS)
        if seconds < _MOST_SECONDS:
            return scenario


def _estimate(study):
    study = _whole_study(study)
    with tempfile.TemporaryDirectory() as empty:
        plan = StudyPlan.of(Manifest.of(study), budgets_of(study), Store(Path(empty)))
        return sum(task.seconds for task in plan)


def _about_the_paper(rng, seed):
    ladder = pick(rng, (SHORT, SHORT, MIDDLE, MIDDLE, UNEVEN, TINY))
    sweep = small(ladder, pick(rng, (32, 64, 96)), pick(rng, ("physical", "reference")))
    sweep["particles"] = pick(rng, ([1, 4, 16], *SIZES[:3]))
    settings = {
        "seed": seed,
        "height": pick(rng, (0.25, 1, 1, 1, 2, 3)),
        "horizon": pick(rng, (0.25, 0.5, 1, 1) if min(ladder) < 0.01 else (1, 1, 2, 8)),
        "units": pick(rng, (0.01, 1, 1, 1, 8, 30)),
        "shift": pick(rng, (0, 0, 7)),
        "alpha": pick(rng, (2, 2, 2, 2, 1.5, 0.7)),
        "gamma": pick(rng, (-5, -5, -5, -2, -9)),
    }
    if settings["height"] ** 2 * settings["horizon"] > 10 and sweep["measures"] == "physical":
        sweep["measures"] = "reference"  # or the population would pass its cap
    if rng.random() < 0.35:
        sweep |= {"particles": SIZES[1]} | (ONE_BY_ONE if min(ladder) > 0.01 else {})
        name = pick(rng, FAULTS)
        if name in ("RoundedOffspring", "NoCompensator", "SharedNumbers"):  # which loop in Python
            sweep |= ONE_BY_ONE | {"epsilon": SHORT, "paths": 32}
            settings["horizon"] = 1
        return faulty(name, sweep=sweep, **settings)
    sups = ("rms-sup", "rms-sup-increment", "sup-rms")
    settings["metrics"] = pick(rng, (*[("final",)] * 4, sups, ("final", "increment"), "lines"))
    if settings["metrics"] == "lines":
        sweep |= {"particles": 64, "lines": LINES}
        settings["metrics"] = pick(rng, ("test-functions", "normalised"))
    return Scenario("branching", papers_study(sweep, **settings))


def _about_any_filter(subject, rng, seed):
    change = subject if subject in CHANGES else None
    dimension = pick(rng, (1, 1, 1, 1, 1, 1, 2, 2, 3, 5)[6 * (change == "correlation") :])
    model = rs.Model(**draw_model(rng, dimension))
    normalised = change is not None and change != "mass" and rng.random() < 0.5
    metrics = _metrics(rng, model, normalised, change)
    if change:
        base = pick(rng, ("adaptive", "adaptive", "systematic", "weighted", "sqmc"))
        base = base if base != "sqmc" or CHANGES[change].law != "slower" else "adaptive"
        method = {"name": "tests.calibration.altered:Altered", "base": base, "change": change}
        method |= {"size": pick(rng, (0.05, 0.15, 0.4)), "normalised": normalised, "label": change}
    else:
        base = subject
        method = {"name": base, "label": base}
        method |= {"population_cap": 400_000} if base in ("branching", "ticketed") else {}
        method |= {"order": pick(rng, (1, 2))} if base == "coarse" else {}
    sweep = _sweep(rng, model) | {"methods": [method]}
    error = {"metrics": metrics, "time_points": 2, "target": pick(rng, (0.1, 0.03, 0.01, 0.01))}
    study = rs.Study(seed=seed, model=model, sweep=sweep, error=error)
    truth, law = _truth(change, metrics)
    law = "faster" if base == "sqmc" and law == "root-n" else law
    name = f"{change} {base}{', normalised' * normalised}" if change else base
    return Scenario(name, study, truth, law)


def _metrics(rng, model, normalised, change):
    """In three dimensions the norm is too slow for this."""
    allowed = [
        name
        for name, metric in METRICS.items()
        if (metric.normalised or not normalised) and (model.d1 < 3 or not metric.needs_norm)
    ]
    if model.d1 == 3:
        allowed.remove("test-functions")  # which is read with the norm
    # Those for state-space models are the commonest.
    allowed += [name for name in allowed if METRICS[name].normalised or METRICS[name].relative] * 2
    metrics = [pick(rng, [*allowed, OWN_METRIC]) for _ in range(pick(rng, (1, 1, 2)))]
    if change == "earlier" and "rms-sup" in allowed and rng.random() < 0.7:
        metrics.append(pick(rng, ("rms-sup", "sup-rms")))
    return list(dict.fromkeys(metrics))


def _sweep(rng, model):
    sweep = {"particles": pick(rng, SIZES if model.d1 == 1 else SIZES[:3])}
    sweep["paths"], sweep["replicates"] = pick(rng, ((16, 8), (32, 4), (64, 4), (96, 1), (96, 3)))
    finest = max(model.horizon / _MOST_STEPS, pick(rng, (1 / 4, 1 / 16, 1 / 64)))
    spacing = 1 if model.signal.is_discrete else finest
    if rng.random() < 0.15:
        observed = rs.SamplePath(model, [spacing], rng).observe(spacing)
        return {"particles": sweep["particles"], "record": observed, "replicates": 192}
    if model.signal.is_discrete:
        return sweep
    has_ladder = finest <= 1 / 16 and model.d1 == 1 and rng.random() < 0.3
    sweep["epsilon"] = [16 * finest, 4 * finest, finest] if has_ladder else finest
    sweep["measures"] = pick(rng, ("physical", "physical", "physical", "reference"))
    return sweep


def _truth(change, metrics):
    """Return the true verdicts, and the law of the errors that are within the study's scope."""
    if change is None:
        return PAPER, "root-n"
    is_biased, law = CHANGES[change]
    declared = [METRICS[name] for name in metrics if name in METRICS]
    if change == "mass" and all(metric.normalised for metric in declared):
        law = "root-n"
    if change == "earlier" and all(metric.reads.name == "HORIZON" for metric in declared):
        law = "root-n"
    converges = YES if law == "root-n" else NO
    # A kernel's bias, of order n^(-2/5), leaves some metrics within the margin of n^(-1/2).
    if change == "kernel" or (law == "slower" and not declared):
        converges = None
    return {"unbiased": NO if is_biased else YES, "converges": converges}, law
