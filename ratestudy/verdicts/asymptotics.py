"""Whether a ladder of ε has reached the range in which a slope is the order.

The mean square error is like A + C/√ε. Until the second term leads, slopes are on their way from 0.
And while one observation can change a weight by much, they overshoot.
"""

import math
from typing import NamedTuple

import numpy as np

from ratestudy.analysis.ladder import Fit
from ratestudy.analysis.samples import Sample
from ratestudy.study.metrics import metric_named
from ratestudy.theory.onset import Onset
from ratestudy.verdicts.doubts import Doubt, Reason, ladder_from, power_of_two

SETTLED_SHARE = 0.8  # of the error that grows, at the coarsest rung of a fit
VISIBLE_SHARE = 0.5  # at its middle: enough for a penalty to show, if there is one
_ADVISED_SHARE = 0.9
_LARGEST_RHO = 0.25  # mean |ρ| at the sensors' peak
_FEWEST_STEPS = 8
_FLAT = 0.85  # of a transient's share of the error, past which slopes do not drift at all
_FINER = "add finer values to sweep.epsilon and drop the coarse ones"


class Range(NamedTuple):
    """Each is None if it does not apply."""

    coarse: Doubt | None
    early: Doubt | None
    hidden: Doubt | None  # so early that a penalty would not show
    exact: bool  # whether it rests on exact values


def _exact_onset(sample: Sample, rungs: np.ndarray) -> Onset | None:
    """A and C through the exact values at two rungs."""
    if len(rungs) < 2 or not all(epsilon in sample.exact for epsilon in rungs):
        return None
    (v1, v2) = [sample.exact[epsilon] for epsilon in rungs]
    (x1, x2) = rungs**-0.5
    growing = (v1 - v2) / (x1 - x2)
    return Onset(v1 - growing * x1, max(growing, 0.0))


def range_of(sample: Sample, fit: Fit, metric: str | None) -> Range:
    """Judge whether a fit's ladder is fine enough. With no `metric`, judge only its steps."""
    coarsest = float(fit.rungs[-1])
    study = sample.study
    onset = sample.onsets.get(metric) if metric else None
    exact = None
    if metric and metric_named(metric).scales_with_mass:
        exact = _exact_onset(sample, fit.rungs[-2:])
    rho = float(sample.column("rho_1")[:, sample.epsilon == coarsest].mean())
    finest = sample.epsilon.min()
    strength = float(sample.column("rho_1")[:, sample.epsilon == finest].mean()) / math.sqrt(finest)
    needed = min(
        coarsest / 4,
        study.model.horizon / _FEWEST_STEPS,
        (_LARGEST_RHO / 2 / max(strength, 1e-9)) ** 2,
    )
    # Exact values at coarse rungs say that the onset is far off, but not how far.
    for known in filter(None, (onset, exact)):
        if known.steady > 0 and known.growing > 0 and known.share(coarsest) < SETTLED_SHARE:
            needed = min(needed, known.epsilon_for(_ADVISED_SHARE))
            break
    changes = ladder_from(study, needed)
    at = f"at ε = {power_of_two(coarsest)}"
    reach = f"The fit should start at ε = {power_of_two(changes['sweep.epsilon'][0])}: {_FINER}"

    onset = exact or onset
    coarse = None
    early = None
    overshoots = exact is not None and exact.share(coarsest) > 2 - SETTLED_SHARE
    if rho > _LARGEST_RHO or overshoots or study.model.horizon < _FEWEST_STEPS * coarsest:
        text = f"{at} the observations are too few or too strong for the slopes to have settled"
        coarse = Doubt(Reason.COARSE, f"{text}. {reach}", changes)
    if metric is None or not study.model.has_brownian_noise:  # only that noise has an onset
        return Range(coarse, None, None, False)
    if onset is None:
        text = (
            "rows of format 1 do not say where the ε penalty sets in: run the study again, which "
            "keeps them and adds that"
        )
        return Range(coarse, Doubt(Reason.OLD_ROWS, text), Doubt(Reason.OLD_ROWS, text), False)
    if not onset.growing:
        early = Doubt(Reason.EARLY, "the signal does not meet the sensors, so nothing branches")
    elif onset.share(coarsest) < SETTLED_SHARE:
        text = (
            f"{at} only {onset.share(coarsest):.0%} of the paper's mean square error grows with 1/ε"
        )
        early = Doubt(Reason.EARLY, f"{text}. {reach}", changes)
    hidden = onset.share(math.sqrt(fit.rungs[0] * coarsest)) < VISIBLE_SHARE
    return Range(coarse, early, early if hidden else None, exact is not None)


def could_be_transient(fit: Fit, order: float, decay: float) -> bool:
    """Whether the fit could be on its way to `order`, with a relative correction that goes with the
    variable to the power `decay`. Its slopes would then drift, by an amount that follows from how
    far it has yet to go."""
    share = (fit.exponent.value - order) / (decay / 2)
    if share > _FLAT:
        return False
    drift = decay**2 / 2 * share * (1 - share) * math.log(fit.rungs[-1] / fit.rungs[0]) / 2
    return not (fit.drift.high < drift if drift > 0 else fit.drift.low > drift)
