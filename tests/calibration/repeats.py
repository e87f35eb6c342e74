"""Many right filters, each repeated on fresh paths, for the rate of false alarms and for coverage.

A whole study spends most of its time on reading and storing its runs. Here the runs on a path are
made together, and their errors go straight to the rule, which no doubt then holds back.
"""

import math

import numpy as np

import ratestudy as rs
from ratestudy.check.evidence import Limits, output_of
from ratestudy.measures.measure import Batch
from ratestudy.measures.trace import (
    LOG_LIKELIHOOD,
    OVER_TIME,
    SHAPE,
    Moments,
    ReadoutPlan,
    Trace,
    errors_of,
)
from ratestudy.model.paths import DataSet
from ratestudy.reference.choice import reference_for
from ratestudy.stats import convergence as rule
from ratestudy.stats.outputs import Signed
from tests.calibration.bugs import Bootstrap
from tests.calibration.filters import DESIGN
from tests.calibration.models import draw_model, hard_model, pick
from tests.calibration.tally import Tally
from tests.stats.filters import log_errors_over_times

MODELS, REPEATS = 44, 4
FILTERS = {
    "adaptive": Bootstrap(),
    "rarely": Bootstrap(threshold=0.2),
    "systematic": Bootstrap(threshold=1),
    "multinomial": Bootstrap(threshold=0.7, multinomial=True),
    "shrinking jitter": Bootstrap(shrinking_jitter=True),
}
SIZES = np.array(DESIGN["particles"])
_TOLERANCE = 1e-5


def _model(rng, index):
    """Every fifth is hard. The others have few steps, and no jumps."""
    if index % 5 == 0:
        return rs.Model(**hard_model(rng, index // 5)[1]), 1.0
    while True:
        model = rs.Model(**draw_model(rng, pick(rng, (1, 1, 1, 1, 2, 3))))
        steps = pick(rng, (3, 5, 8))
        epsilon = 1.0 if model.signal.is_discrete else min(model.horizon / steps, 1.0)
        is_quick = not model.signal.time_step or (
            model.d1 == 1 and epsilon < 2 * model.signal.time_step
        )
        if is_quick and not model.signal.heavy_tailed:
            return model.model_copy(update={"horizon": steps * epsilon}), epsilon


def _errors(method, model, observed, target, n, rng):
    """Return each output's errors, by run, time and coordinate."""
    runs = DESIGN["replicates"]
    means, covariances = [], []
    for step in method.steps(model, observed, n, runs, rng):
        x, weights, total = step
        means.append((weights[:, None] @ x)[:, 0])
        offsets = x - means[-1][:, None]
        covariances.append((weights[:, None] * offsets.swapaxes(1, 2)) @ offsets)
    labels = np.repeat(np.arange(runs), n)
    trace = Trace(
        log_likelihoods=total[:, None] + observed.log_offsets[-1],
        moments=Moments(np.swapaxes(means, 0, 1), np.swapaxes(covariances, 0, 1)),
        clouds=Batch(x.reshape(runs * n, -1), labels, weights.ravel(), np.zeros(runs)),
    )
    signed = errors_of(trace, target, ReadoutPlan(observed.readouts[-1:], observed.readouts)).signed
    return {name: signed[name] for name in (*OVER_TIME, SHAPE, LOG_LIKELIHOOD) if name in signed}


def _judged(model, epsilon, rng):
    """Return each filter's judgements on one set of paths."""
    found = {name: [] for name in FILTERS}
    for _ in range(DESIGN["paths"]):
        observed = rs.SamplePath(model, [epsilon], rng).observe(epsilon)
        record = model.problem.bind(observed)
        plan = ReadoutPlan(record.readouts[-1:], record.readouts, has_clouds=True)
        data = DataSet(record, 0, "physical", 0, is_real=True)
        (target,) = reference_for(model, "auto", _TOLERANCE, 2, 2).targets(data, plan)
        for name, method in FILTERS.items():
            found[name].append([_errors(method, model, record, target, n, rng) for n in SIZES])
    return {name: rule.judge(SIZES * 1.0, _outputs(paths)) for name, paths in found.items()}


def _outputs(paths):
    outputs = {}
    limits = Limits(solver_error=0.0, steps=1, particles=SIZES[-1], has_discrete_states=False)
    for name in paths[0][0]:
        errors = np.array([[each[name] for each in path] for path in paths])
        logs = log_errors_over_times(errors)
        outputs[name] = output_of(name, logs, Signed.of(errors), outputs, limits)
    return outputs


def score_repeats(seed, index):
    rng = np.random.default_rng([seed, index, 3])
    model, epsilon = _model(rng, index)
    repeats = [_judged(model, epsilon, rng) for _ in range(REPEATS)]
    tally = Tally()
    for name in FILTERS:
        exponents = [repeat[name]["mean"].exponent for repeat in repeats]
        for k, repeat in enumerate(repeats):
            faults = {output: each for output, each in repeat[name].items() if each.fault}
            note = f"{name} is contradicted: {faults}" * bool(faults)
            tally.count(("false alarm", "repeats"), bool(faults), note)
            # The other repeats are noisy too, so shrink the gap to the variance of its own error.
            others = np.mean([each.value for each in exponents[:k] + exponents[k + 1 :]])
            gap = (exponents[k].value - others) * math.sqrt(1 - 1 / REPEATS)
            tally.count(("typical exponents", "repeats"), abs(gap) <= exponents[k].half_width)
    return tally
