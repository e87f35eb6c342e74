"""python -m tests.calibration.checks [SEED] scores `check_filter`, into results/checks.json.

Each check has its defaults and a model of its own, and all its looks count.
"""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import ratestudy as rs
from ratestudy.check.causes import Kind
from ratestudy.study.templates import TEMPLATES
from tests.calibration import kinds, smoothing
from tests.calibration.models import draw_model, pick
from tests.calibration.state_spaces import chain
from tests.calibration.tally import CHECKS, Tally, store
from tests.calibration.targets import Row, outcome
from tests.functions import bootstrap, systematic
from tests.likelihoods import alive, bits, forward
from tests.smoothers import backward

SEED = 20270202  # nothing was tuned on it
_TEMPLATE_EVERY = 49
TARGET = Row("right filters that are contradicted or refused", ("right", "rejected"), most=0.001)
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
    "returns variances": (Kind.VARIANCE_AS_STD, set()),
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
            if dimension == 1 or (model.problem.growth <= 1 and model.problem.has_gaussian_noise):
                return model


def score_right(seed, index):
    rng = np.random.default_rng([seed, index, 0])
    model = _discrete_model(rng, (2, 3, 5, 5, 8, 20))
    turn, rest = divmod(index, _TEMPLATE_EVERY)
    if not rest:
        model = TEMPLATES[turn % len(TEMPLATES)]
    options = {"threshold": pick(rng, (0.5, 2)), "is_multinomial": pick(rng, (False, True))}
    method = partial(right_filter, outputs=OUTPUTS[index % len(OUTPUTS)], **options)
    return _count_right("drawn", index, method, model, rng)


def score_growth(seed, index):
    """Its hard data sets make many suspects."""
    rng = np.random.default_rng([seed, index, 2])
    options = {"threshold": pick(rng, (0.5, 2)), "is_multinomial": pick(rng, (False, True))}
    method = partial(right_filter, outputs=OUTPUTS[index % len(OUTPUTS)], **options)
    return _count_right("growth", index, method, "growth", rng)


def _autoregression(rng, horizons=(2, 3, 5)):
    decay, push, noise = rng.uniform([0.5, 0.3, 0.5], [1.0, 1.0, 1.5])
    return kinds.Autoregression(pick(rng, horizons), decay, push, noise)


def score_functions(seed, index):
    """Models as four functions, which must agree with themselves: plain, with a coordinate that is
    known exactly, with an angle, and with a discrete state."""
    rng = np.random.default_rng([seed, index, 3])
    base = _autoregression(rng)
    method = pick(rng, (kinds.bootstrap, "adaptive"))
    options = {}
    match index % 6:
        case 0:
            second = rng.normal(0, 10), pick(rng, (0, 0.1)), pick(rng, (float, np.float32))
            model = base.with_second(*second)
        case 1:
            model = base.heading(angles=[0])
            method = pick(rng, (partial(kinds.bootstrap, average=kinds.circular), "adaptive"))
        case 2:
            hidden = chain(rng)
            model = hidden.model(base.horizon)
            options = {"reference": pick(rng, ("auto", hidden.forward))}
        case _:
            model = base.model()
            options = {"reference": base.kalman}
    return _count_right("functions", index, method, model, rng, **options)


def score_smoother(seed, index):
    rng = np.random.default_rng([seed, index, 9])
    base, model, reference = smoothing.draw(rng, index)
    method = partial(backward, base=base, proposals=pick(rng, smoothing.PROPOSALS))
    return _count_right("smoothers", index, method, model, rng, reference=reference)


def score_unbiased(seed, index):
    """`assert_unbiased` on bootstrap and alive filters, of which every fourth is off by one."""
    rng = np.random.default_rng([seed, index, 10])
    is_biased = index % 4 == 0
    base = _autoregression(rng)
    options = {"threshold": pick(rng, (0.5, 2)), "is_multinomial": pick(rng, (False, True))}
    method = partial(right_filter, outputs=["log_likelihood"], **options)
    model, exact = base.model(), base.kalman
    if index % 4 < 2:
        method, model, exact = partial(alive, is_off_by_one=is_biased), bits(base.horizon), forward
    options = {"particles": pick(rng, (5, 10, 20)), "reference": pick(rng, (exact, "particles"))}
    try:
        found = rs.assert_unbiased(method, model, seed=int(rng.integers(2**31)), **options)
    except AssertionError as error:
        (found,) = error.args
    is_due = found.verdict == ("contradicted" if is_biased else "consistent")
    tally = Tally()
    note = f"unbiased {index}: {found}" * (not is_due)
    tally.count(("unbiased", "caught" if is_biased else "passed"), is_due, note)
    if not is_biased:
        tally.count(("right", "rejected", "unbiased"), found.verdict == "contradicted")
    return tally


def _count_right(group, index, method, model, rng, **options):
    tally = Tally()
    try:
        check = rs.check_filter(method, model, seed=int(rng.integers(2**31)), **options)
    except rs.RatestudyError as error:
        tally.count(("right", "rejected", group), True, f"{group} {index} is refused: {error}")
        return tally
    is_open = check.verdict == "inconclusive"
    note = f"{group} {index}: {check.sentence}" * (check.verdict != "consistent")
    tally.count(("right", "rejected", group), check.verdict == "contradicted", note)
    tally.count(("right", "inconclusive"), is_open)
    tally.count(("right", "one look"), check.paths == 32 and check.table.particles.max() == 4096)
    return tally


def score_regularised(seed, index):
    rng = np.random.default_rng([seed, index, 4])
    base = _autoregression(rng, (4, 10))
    method = kinds.regularised(rng.uniform(1, 2.5))
    options = {"reference": base.kalman, "seed": int(rng.integers(2**31))}
    check = rs.check_filter(method, base.model(), **options)
    is_told = check.verdict == "consistent" or "converges slowly" in check.sentence
    tally = Tally()
    tally.count(("right", "rejected", "regularised"), check.verdict == "contradicted")
    tally.count(("regularised",), is_told, f"regularised {index}: {check.sentence}" * (not is_told))
    return tally


def score_local(seed, index):
    """Faults of 1 to 1,000 in the state's units, which only a part of the runs show."""
    rng = np.random.default_rng([seed, index, 5])
    size = pick(rng, (1, -1)) * 10 ** rng.uniform(0, 3)
    base = _autoregression(rng, (60,) if index % 6 == 3 else (3, 5))
    at = np.arange(base.horizon) == rng.integers(base.horizon)
    scatter = 10 ** rng.uniform(0, 1)
    hits = []

    def where(is_hit):
        hits.append(is_hit)
        return size * is_hit

    changes = {
        "some means": lambda m, _, y, __: m + at * where(kinds.is_marked(y)),
        "some likelihoods": lambda m, total, y, _: (m, total + where(kinds.is_marked(y))),
        "some runs": lambda m, _, __, rng: m + where(rng.random() < 0.03),
        "one step": lambda m, *_: m + at * where(True),
        "far too high": lambda _, total, __, rng: (
            total + scatter * rng.normal(2 + where(True) ** 2)
        ),
        "wrong clock": lambda m, *_: m + np.array([0, where(True) / 100]),
    }
    kind = list(changes)[index % len(changes)]
    model, reference = base.model(), base.kalman
    if kind == "wrong clock":
        model, reference = base.with_second(rng.normal(), 0.1), "auto"
    options = {"reference": reference, "seed": int(rng.integers(2**31))}
    check = rs.check_filter(kinds.altered(changes[kind]), model, **options)
    tally = Tally()
    if any(hits):  # or else no run had the fault
        is_caught = check.verdict == "contradicted"
        note = f"{kind} {index}, of {size:.2g}: {check.sentence}" * (not is_caught)
        tally.count(("local", "contradicted", kind), is_caught, note)
        tally.count(("local", "passes"), check.verdict == "consistent")
    return tally


def score_disagreeing(seed, index):
    """Models whose `log_density` is not the law that `observe` draws."""
    rng = np.random.default_rng([seed, index, 6])
    base = _autoregression(rng, (3, 10, 25))
    noise = base.noise
    densities = {
        "loses the half": lambda y, x, k: -(((y - x) / noise) ** 2),
        "has the wrong sign": lambda y, x, k: kinds.log_normal(y + x, noise),
        "is off centre": lambda y, x, k: kinds.log_normal(y - x - noise / 4, noise),
        "is a fifth too wide": lambda y, x, k: kinds.log_normal(y - x, 1.2 * noise),
        "has Cauchy's tails": lambda y, x, k: -np.log1p(((y - x) / noise) ** 2),
    }
    kind = list(densities)[index % len(densities)]
    tally = Tally()
    try:
        rs.filter_record(
            base.model(log_density=densities[kind]),
            rs.Observations(1, np.zeros(base.horizon)),
            "adaptive",
        )
        tally.count(("disagreeing", kind), False, f"a density that {kind} is taken, in {base}")
    except rs.InputError as error:
        tally.count(("disagreeing", kind), "disagree" in str(error))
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
        named = {cause.kind for cause in check._causes}
        is_false = bool(named - {due} - also_true)
        tally.count(("wrong", "false cause"), is_false, f"FALSE CAUSE {note}" * is_false)
        if due:
            tally.count(("wrong", "named"), due in named, f"NOT NAMED {note}" * (due not in named))
    return tally


# With no failure, 3,000 right filters show a rate under 1 in 1,000.
PARTS = {
    "wrong": (score_wrong, 195),
    "local": (score_local, 120),
    "disagreeing": (score_disagreeing, 50),
    "regularised": (score_regularised, 60),
    "wrong-smoothers": (smoothing.score_wrong_check, 40),
    "smoothers": (score_smoother, 100),
    "unbiased": (score_unbiased, 80),
    "growth": (score_growth, 100),
    "functions": (score_functions, 300),
    "drawn": (score_right, 2600),
}


def run_job(job):
    score, seed, index = job
    tally = score(seed, index)
    for note in tally.notes:
        print(note, file=sys.stderr, flush=True)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=SEED)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="some parts; stores nothing")
    parser.add_argument("--most", type=int, help="checks in each part; stores nothing")
    options = parser.parse_args()
    parts = map(PARTS.get, options.only or PARTS)
    jobs = [
        (score, options.seed, index)
        for score, count in parts
        for index in range(count)[: options.most]
    ]
    total = Tally()
    with ProcessPoolExecutor() as pool:
        for tally in pool.map(run_job, jobs):
            total.add(tally)
    if not (options.only or options.most):
        store(options.seed, total, CHECKS)
    for key, tries in sorted(total.tried.items()):
        print(f"{', '.join(key)}: {total.hits[key]:,} of {tries:,}")
    hits, tries = total.share(*TARGET.key)
    return tries > 0 and outcome(TARGET, hits, tries) == "FAILED"


if __name__ == "__main__":
    sys.exit(main())
