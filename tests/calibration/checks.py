"""python -m tests.calibration.checks [SEED] scores `check_filter`, into results/checks.json.

Each check has its defaults and a model of its own, and all its looks count.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import ratestudy as rs
from ratestudy.assess.causes import Kind
from ratestudy.study.templates import TEMPLATES
from tests.calibration.models import draw_model, pick
from tests.calibration.tally import CHECKS, Tally, store
from tests.calibration.targets import Row, outcome
from tests.functions import bootstrap, systematic

SEED = 20261231  # nothing was tuned on it
RIGHT, WRONG = 3050, 195  # with no failure, 3,000 show a rate under 1 in 1,000
_TEMPLATE_EVERY = 49
TARGET = Row("right filters that fail", ("right", "fails"), most=0.001)
OUTPUTS = (
    ("mean",),
    ("log_likelihood",),
    ("mean", "log_likelihood"),
    ("mean", "std", "log_likelihood"),
)
# Each bug, with the cause that it should be told, and others that are true of it too.
_ON_THE_MEANS = {Kind.STEP_LATE, Kind.UNWEIGHED}  # which are the same on a random walk
BUGS = {
    "is a step late": (Kind.STEP_LATE, _ON_THE_MEANS),
    "is a step early": (Kind.STEP_EARLY, set()),
    "reports before it weighs": (Kind.UNWEIGHED, _ON_THE_MEANS),
    "observes X_0": (Kind.OBSERVED_START, {Kind.FADES, Kind.FIRST_TERM}),
    "starts too high": (Kind.FADES, {Kind.FIRST_TERM}),
    "loses the constant": (Kind.NORMAL_CONSTANT, {Kind.RIGHT_MEANS}),
    "adds 0.3": (Kind.CONSTANT, {Kind.RIGHT_MEANS}),
    "sums the weights": (Kind.LOG_OF_N, {Kind.RIGHT_MEANS}),
    "skips the first term": (Kind.FIRST_TERM, {Kind.RIGHT_MEANS}),
    "loses the largest weight": (Kind.RIGHT_MEANS, set()),
    "tempers": (None, set()),
    "drifts down from step 7": (None, set()),
    "returns variances": (None, set()),
}


def right_filter(observations, particles, rng, model, threshold, is_multinomial, outputs):
    x = model.initial(particles, rng)
    weights = np.full(particles, 1 / particles)
    found = {"mean": [], "std": [], "log_likelihood": 0.0}
    for k, y in enumerate(observations, start=1):
        if k > 1 and 1 / (weights @ weights) < threshold * particles:
            if is_multinomial:
                x = np.repeat(x, rng.multinomial(particles, weights), axis=0)
            else:
                x = x[systematic(weights, rng)]
            weights = np.full(particles, 1 / particles)
        x = model.transition(x, k, rng)
        logs = model.log_density(y, x, k)
        weights = weights * np.exp(logs - logs.max()) + 1e-300
        found["log_likelihood"] += logs.max() + np.log(weights.sum())
        weights /= weights.sum()
        found["mean"].append(weights @ x)
        found["std"].append(np.sqrt(weights @ (x - found["mean"][-1]) ** 2))
    return {name: found[name] for name in outputs}


def _discrete_model(rng, horizons):
    dimension = pick(rng, (1, 1, 1, 1, 1, 1, 2, 3))
    while True:
        keys = draw_model(rng, dimension) | {"horizon": pick(rng, horizons)}
        is_quick = dimension == 1 or keys["signal"].get("map", {}).get("kind") == "linear"
        if keys["signal"]["kind"] == "discrete" and is_quick:
            model = rs.Model(**keys)
            if dimension == 1 or (model.growth <= 1 and model.law.has_running_sums):
                return model


def score_right(seed, index):
    rng = np.random.default_rng([seed, index, 0])
    model = _discrete_model(rng, (2, 3, 5, 5, 8, 20))
    turn, rest = divmod(index, _TEMPLATE_EVERY)
    if not rest:
        model = TEMPLATES[turn % len(TEMPLATES)]
    options = {"threshold": pick(rng, (0.5, 2)), "is_multinomial": pick(rng, (False, True))}
    method = partial(right_filter, outputs=OUTPUTS[index % len(OUTPUTS)], **options)
    check = rs.check_filter(method, model, seed=int(rng.integers(2**31)))
    tally = Tally()
    note = f"right {index}: {check.sentence}" * (check.verdict != "consistent")
    tally.count(("right", "fails"), check.verdict != "consistent", note)
    tally.count(("right", "contradicted"), check.verdict == "contradicted")
    tally.count(("right", "one look"), check.paths == 32 and check.table.particles.max() == 4096)
    return tally


def score_wrong(seed, index):
    rng = np.random.default_rng([seed, index, 1])
    bug = list(BUGS)[index % len(BUGS)]
    model = _discrete_model(rng, (10, 20))
    check = rs.check_filter(partial(bootstrap, bug=bug), model, seed=int(rng.integers(2**31)))
    tally = Tally()
    note = f"wrong {index}: {check.sentence} {check.causes}"
    tally.count(
        ("wrong", "fails"), check.verdict != "consistent", note * (check.verdict == "consistent")
    )
    if check.verdict == "contradicted":
        due, also_true = BUGS[bug]
        kinds = {cause.kind for cause in check._causes}
        is_false = bool(kinds - {due} - also_true)
        tally.count(("wrong", "false cause"), is_false, f"FALSE CAUSE {note}" * is_false)
        if due:
            tally.count(("wrong", "named"), due in kinds, f"NOT NAMED {note}" * (due not in kinds))
    return tally


def run_job(job):
    score, seed, index = job
    try:
        tally = score(seed, index)
        tally.count(("refused",), False)
    except rs.RatestudyError as error:  # as when the exact filter is out of reach
        tally = Tally()
        tally.count(("refused",), True, f"{score.__name__} {index}: {error}")
    for note in tally.notes:
        print(note, file=sys.stderr, flush=True)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=SEED)
    parser.add_argument("--counts", type=int, nargs=2, help="right and wrong ones; stores nothing")
    options = parser.parse_args()
    right, wrong = options.counts or (RIGHT, WRONG)
    jobs = [(score_wrong, options.seed, index) for index in range(wrong)]
    jobs += [(score_right, options.seed, index) for index in range(right)]
    started = time.monotonic()
    total = Tally()
    with ProcessPoolExecutor() as pool:
        for tally in pool.map(run_job, jobs):
            total.add(tally)
    if not options.counts:
        store(options.seed, (time.monotonic() - started) / 60, total, CHECKS)
    for key, tries in sorted(total.tried.items()):
        print(f"{', '.join(key)}: {total.hits[key]:,} of {tries:,}")
    return outcome(TARGET, *total.share(*TARGET.key)) == "FAILED"


if __name__ == "__main__":
    sys.exit(main())
