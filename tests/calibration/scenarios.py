"""Studies of the paper's claims whose right answers are known, drawn at random from a seed."""

import tomllib
from dataclasses import dataclass, field

import numpy as np

import ratestudy as rs
from ratestudy.execution.plan import budgets_of
from ratestudy.study.templates import template_file
from tests.calibration.models import pick
from tests.support import ROOT

SEED, COUNT = 1000, 43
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
_MOST_WORK = 6e8  # particles × steps


@dataclass(frozen=True)
class Scenario:
    name: str
    study: rs.Study
    truth: dict = field(default_factory=lambda: PAPER)  # any other claim holds; None is not scored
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
    return Scenario(name, study, truth)


def template(name):
    return rs.load_study(template_file(name))


def as_shipped(name, seed):
    return Scenario(name, template(name).model_copy(update={"seed": seed}), is_template=True)


def draw(seed, index):
    """A study that the harness accepts."""
    rng = np.random.default_rng([seed, index])
    while True:
        try:
            scenario = _about_the_paper(rng, int(rng.integers(2**31)))
            if work_of(scenario.study) < _MOST_WORK:
                return scenario
        except rs.InputError:
            continue


def work_of(study):
    """Return a study's particles × steps."""
    sweep = study.sweep
    return len(sweep.measures) * sweep.paths * sum(each.path_work for each in budgets_of(study))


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
