"""Models as four functions, and the particle reference against the exact one where both exist."""

import numpy as np
from scipy.special import gammaln, xlogy

import ratestudy as rs
from ratestudy.analysis import caveats
from tests.calibration.bugs import BUGS, Bootstrap, can_have
from tests.calibration.models import autoregression, pick, wavy_map
from tests.calibration.scenarios import NO, YES
from tests.calibration.tally import Tally
from tests.calibration.trial import run
from tests.state_spaces import Chain

DESIGN = {"particles": [64, 256, 1024], "paths": 32, "replicates": 4}
RIGHT = "adaptive", "systematic", "multinomial", "sqmc", "crisan-lyons", "residual", "ssp"


def _normal(values, std):
    return -((values / std) ** 2) / 2 - np.log(std * np.sqrt(2 * np.pi))


def epidemic(rng):
    """It may die out, after which the state is known. Some reports are impossible."""
    infection, reported = rng.uniform(0.3, 0.8), rng.uniform(0.2, 0.5)
    first = pick(rng, (2, 5, 15))

    def transition(x, k, rng):
        caught = rng.binomial(x[:, 0], -np.expm1(-infection * x[:, 1] / 200))
        return x + np.column_stack([-caught, caught - rng.binomial(x[:, 1], 0.25)])

    return rs.StateSpaceModel(
        horizon=10,
        initial=lambda n, rng: np.tile([200, first], (n, 1)),
        transition=transition,
        log_density=lambda y, x, k: (
            xlogy(y, reported * x[:, 1]) - reported * x[:, 1] - gammaln(y + 1)
        ),
        observe=lambda x, k, rng: rng.poisson(reported * x[:, 1]),
    )


def bearings(rng):
    noise, push = rng.uniform(0.04, 0.15), rng.uniform(0.03, 0.1)

    def transition(x, k, rng):
        change = rng.normal(0, push, (len(x), 2))
        return np.hstack([x[:, :2] + x[:, 2:] + change / 2, x[:, 2:] + change])

    return rs.StateSpaceModel(
        horizon=10,
        initial=lambda n, rng: rng.normal([10, 8, -0.3, 0.3], [1, 1, 0.1, 0.1], (n, 4)),
        transition=transition,
        log_density=lambda y, x, k: _normal(y - np.arctan2(x[:, 1], x[:, 0]), noise),
        observe=lambda x, k, rng: rng.normal(np.arctan2(x[:, 1], x[:, 0]), noise),
    )


def lorenz_63(rng):
    noise = rng.uniform(1.5, 3)

    def transition(x, k, rng):
        for _ in range(4):
            a, b, c = x.T
            x = x + 0.01 * np.column_stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])
        return rng.normal(x, 0.5)

    return rs.StateSpaceModel(
        horizon=10,
        initial=lambda n, rng: rng.normal([-6, -5, 25], 1, (n, 3)),
        transition=transition,
        log_density=lambda y, x, k: _normal(y - x[:, 0], noise),
        observe=lambda x, k, rng: rng.normal(x[:, 0], noise),
    )


def chain(rng):
    """From one that mixes freely to one whose state is nearly certain."""
    size = pick(rng, (2, 2, 3, 5))
    moves, emits = (
        (1 - share) * np.eye(size) + share / size for share in 10 ** rng.uniform([-1.7, -4], -0.2)
    )
    return Chain(moves, emits)


MODELS = epidemic, bearings, lorenz_63, chain, chain
COUNT, PAIRS = 3 * len(MODELS), 6


def _methods(model, index):
    right = [RIGHT[(3 * index + k) % len(RIGHT)] for k in range(3)]
    bugs = [list(BUGS)[(3 * index + k) % len(BUGS)] for k in range(3)]
    wrong = [bug for bug in bugs if can_have(model, bug)]
    return [*right, *({"name": Bootstrap(bug, BUGS[bug]), "label": bug} for bug in wrong)]


def _results(rng, model, index, folder, references):
    keys = {"seed": int(rng.integers(2**31)), "model": model}
    keys |= {"sweep": DESIGN | {"methods": _methods(model, index)}}
    keys |= {"error": {"metrics": ["mean", "log-likelihood"]}}
    return [
        run(rs.Study(**keys, reference=reference), folder / str(place))
        for place, reference in enumerate(references)
    ]


def score_state_space(seed, index, folder):
    """A chain has its forward algorithm too, and so is also a pair."""
    rng = np.random.default_rng([seed, index, 3])
    drawing = MODELS[index % len(MODELS)]
    model, references = drawing(rng), ["particles"]
    if isinstance(model, Chain):
        model, references = model.model(12), ["particles", model.forward]
    found = _results(rng, model, index, folder, references)
    tally = Tally()
    for results in found:
        _count_verdicts(results, tally)
    if len(found) == 2:
        _compare(*found, tally)
    return drawing.__name__, tally


def score_pair(seed, index, folder):
    rng = np.random.default_rng([seed, index, 4])
    keys = autoregression(8, rng.uniform(0.5, 1), rng.uniform(0.3, 1), dimension=1 + index % 3)
    if index % 3 == 0:
        keys["signal"] = {"kind": "discrete", "sigma": 0.7, "map": wavy_map}
        keys["sensors"] = [
            {"kind": "linear", "gain": 0.8, "law": ("poisson", "volatility")[index % 2]}
        ]
    sampled, exact = _results(rng, rs.Model(**keys), index, folder, ["particles", "auto"])
    tally = Tally()
    _count_verdicts(sampled, tally)
    _compare(sampled, exact, tally)
    return f"d1 = {exact.study.model.d1}", tally


def _count_verdicts(results, tally):
    for row in results.verdicts.query("claim == 'converges'").itertuples():
        note = f"{row.method} is {row.verdict}: {row.sentence}"
        if row.method in BUGS:
            tally.count(
                ("other references", "caught"), row.verdict == NO, note * (row.verdict != NO)
            )
            tally.count(("other references", "wrong but passed"), row.verdict == YES)
        else:
            tally.count(
                ("passed", "other references"), row.verdict == YES, note * (row.verdict != YES)
            )
            tally.count(("false alarm", "studies", "other references"), row.verdict == NO)
    for row in results.verdicts.query("claim == 'unbiased' and method not in @BUGS").itertuples():
        note = f"{row.method} is biased: {row.sentence}" * (row.verdict == NO)
        tally.count(("called biased",), row.verdict == NO, note)


def _compare(sampled, exact, tally):
    for first, second in zip(sampled.answers.itertuples(), exact.answers.itertuples(), strict=True):
        is_same = first.verdict == second.verdict
        note = f"{first.method} is {first.verdict} by particles, and else {second.verdict}"
        tally.count(("pairs", "same verdict"), is_same, note * (not is_same))
        tally.count(("pairs", "opposite"), {first.verdict, second.verdict} == {YES, NO})
    rows = sampled.errors.merge(
        exact.errors, on=["method", "metric", "particles"], suffixes=("", "_e")
    )
    for row in rows[~rows.flag.str.contains(caveats.COARSE_REFERENCE.flag)].itertuples():
        tally.count(("pairs", "errors"), row.typical_low <= row.typical_e <= row.typical_high)
