"""Running a scenario, and scoring it against what is known."""

import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import ratestudy as rs
from ratestudy.verdicts.bias import TOLERANCE
from tests.calibration.scenarios import NO, YES
from tests.support import fill

CATCH_FROM = 0.05


def true_bias(scenario, paths=24, particles=2**16):
    """The RMS bias given Y at the coarsest ε and smallest n, on the worst of the harness's test
    functions. It comes from pairs of large runs, with none of the harness's statistics."""
    study, rng = rs.Study(**scenario.study(0)), np.random.default_rng(0)
    model, epsilon, method = (
        study.model,
        max(study.sweep.epsilon),
        study.code.method(scenario.method),
    )
    if scenario.name == "OffByFour":
        return 4 / (min(study.sweep.particles) - 4)
    theta, products = np.array([0, 1, 2]) / (scenario.units * np.sqrt(1 + model.horizon)), []
    for _ in range(paths):
        observed = rs.SamplePath(model, [epsilon], rng).observe(epsilon, study.sweep.measures[0])
        exact = rs.solve_reference(model, observed)
        runs = (rs.run_filter(model, observed, particles, method, rng=rng) for _ in range(2))
        first, second = (
            (run.transform(theta) - exact.transform(theta)).view(float) for run in runs
        )
        products.append(first * second / exact.mass**2)
    return float(np.sqrt(np.mean(products, axis=0).max()))


def score(scenario, seed, bias=None):
    """Counts, and the sentences of any wrong verdicts. `bias` is that of a biased filter."""
    study, counts, wrong = rs.Study(**scenario.study(seed)), Counter(), []
    with tempfile.TemporaryDirectory() as folder:
        fill(study, Path(folder))
        results = rs.load_results(folder)
    for row in results.verdicts.query("verdict != 'not-applicable'").itertuples():
        truth = scenario.truth.get(row.claim, YES)
        if row.verdict == "inconclusive":
            counts["left open"] += row.reason != "not-measured"
            counts[f"open: {row.claim}, {row.reason}"] += row.reason != "not-measured"
            continue
        counts["decided"] += 1
        # `consistent` says only that a bias of the tolerance's size is excluded.
        excused = truth == NO and bias is not None and bias < TOLERANCE
        if row.verdict != truth and not excused:
            counts["false"] += 1
            wrong.append(
                f"{scenario.name}, seed {seed}: {row.claim} is {row.verdict}. {row.sentence}"
            )
        if row.claim == "unbiased" and row.verdict == NO and (bias or 0) >= CATCH_FROM:
            counts["caught"] += 1
    counts["to catch"] += (bias or 0) >= CATCH_FROM
    if scenario.method == "branching" and "final" in scenario.metrics:
        counts.update(_coverage(results))
    return counts, wrong


def _coverage(results):
    counts, exact = Counter(), results.scaled.set_index("epsilon").exact.dropna()
    for row in results.errors[results.errors.epsilon.isin(exact.index)].itertuples():
        kind = "flagged cells" if row.flag else "cells"
        counts[kind] += 1
        counts[f"{kind} covered"] += row.low <= exact[row.epsilon] / row.particles**0.5 <= row.high
    for fit in results.fits.itertuples():
        truth = -0.5
        if fit.variable == "epsilon":
            rungs = exact[(exact.index >= fit.fitted_from) & (exact.index <= fit.fitted_to)]
            if len(exact) < len(results.scaled):
                continue
            truth = np.polyfit(np.log(rungs.index), np.log(rungs), 1)[0]
        counts["exponents"] += 1
        counts["exponents covered"] += fit.low <= truth <= fit.high
    return counts
