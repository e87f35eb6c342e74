"""Checking that the user's functions describe one model, before any filter runs on it.

A filter and its reference share the model's functions, so they agree even if those are wrong.

A density is held against its sampler by an exact test. Take some states, choose one at random, and
draw y from it. Given y, the softmax of the log-densities is the law of which state was chosen, so
that state's randomised rank under this law is uniform, however the states are ranked. A constant
factor in the density cannot be seen.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import ndtr

from ratestudy.arrays import Floats
from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.forms import shown
from ratestudy.model.four_functions import FourFunctions
from ratestudy.model.observations import Observations, count_steps
from ratestudy.model.paths import observations_to_feed_back
from ratestudy.model.problem import Density, Problem
from ratestudy.model.randomness import fixed_globals

_STATES = 64
_FIRST_TRIALS, _MOST_TRIALS = 1024, 16384  # their number doubles while a model is in doubt
_TRIALS_AT_A_STEP = 16  # at most, since each move of the states costs about as much as a trial
_REFUSES, _IN_DOUBT = 1e-6, 0.2  # p-values, after allowing for the number of tests
_REPEATS = 8  # of a draw, so that a shared one shows even if it has few values
_STEPS_REPEATED = 4


def check_consistent(model: ModelCore, observed: Observations | float) -> None:
    """Raises InputError if a density of the user's is not the law that its sampler draws, or if
    all particles get the same random draw.

    `observed` is a record, of which only the times and any feedback are used, or the time between
    observations.
    """
    problem = model.problem
    if not (problem.densities or isinstance(problem, FourFunctions)):
        return
    if not isinstance(observed, Observations) and problem.has_feedback:
        observed = observations_to_feed_back(model)
    elif not isinstance(observed, Observations):
        steps = min(count_steps(model.horizon, observed), _FIRST_TRIALS)
        observed = Observations(observed, np.zeros((max(steps, 1), model.d2)))
    rng = np.random.default_rng(0)  # fixed, so that a model is always or never refused
    with fixed_globals():
        if isinstance(problem, FourFunctions):
            _check_independent_draws(problem, observed, rng)
        for density in problem.densities:
            _check_density(density, _ranks(density, problem, observed, rng))


def _check_independent_draws(
    functions: FourFunctions, observed: Observations, rng: np.random.Generator
) -> None:
    """Raises InputError if `initial` or `transition` makes one draw for all the particles."""
    draws = np.array([functions.initial(_STATES, rng) for _ in range(_REPEATS)])
    _refuse_shared("initial", draws, "n")
    for k in range(1, min(observed.steps, _STEPS_REPEATED) + 1):
        copies = np.tile(draws[0, 0], (_STATES, 1))
        draws = np.array([functions.step(copies, observed, k, rng) for _ in range(_REPEATS)])
        _refuse_shared(f"at step {k}, transition", draws, "len(x)")


def _refuse_shared(subject: str, draws: Floats, size: str) -> None:
    """Refuse a coordinate that differs between calls, but never between the particles of one.

    `draws` is indexed by call, particle and coordinate.
    """
    is_shared = (draws == draws[:, :1]).all(axis=(0, 1)) & (draws != draws[0]).any(axis=(0, 1))
    if is_shared.any():
        coordinate = f" in x[{is_shared.argmax()}]" if len(is_shared) > 1 else ""
        raise InputError(
            f"{subject} gives every particle the same random draw{coordinate}: give each its own, "
            f"as in rng.standard_normal({size})"
        )


def _ranks(
    density: Density, problem: Problem, observed: Observations, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield, for one trial after another, the true state's rank by density and by each coordinate.

    The states are resampled at each step, as in a filter, so that they stay at the posterior's
    scale, where a fault matters.
    """
    trials = min(math.ceil(_FIRST_TRIALS / observed.steps), _TRIALS_AT_A_STEP)
    while True:
        x = problem.initial(_STATES, rng)
        motion = problem.motion(observed)
        for step in range(1, observed.steps + 1):
            time = observed.time_of(step)
            motion.advance(x, time, rng)
            chosen = rng.integers(_STATES, size=trials)
            logs = np.array([_trial(density, x, state, time, rng) for state in chosen])
            laws = np.exp(logs - logs.max(axis=1, keepdims=True))
            laws /= laws.sum(axis=1, keepdims=True)
            yield from _randomised_ranks(x, laws, chosen, rng)
            x = x[rng.choice(_STATES, _STATES, p=laws[-1])]


def _trial(
    density: Density, x: Floats, state: int, time: float, rng: np.random.Generator
) -> Floats:
    """Draw an observation from one of the states, and return its log-density at each."""
    (y,) = density.observe(x[[state]], time, rng)
    logs = density.log_density(y, x, time)
    if logs[state] == -math.inf:
        raise InputError(
            f"{density.names} disagree: y = {shown(y)} was drawn from x = "
            f"{shown(x[state])} at time {time:g}, and its log-density there is -inf"
        )
    return logs


def _randomised_ranks(x: Floats, laws: Floats, chosen: Any, rng: np.random.Generator) -> Floats:
    """Return, by trial and ranking, the probability of the states below the chosen one, plus a
    random part of those that tie with it. `laws` is indexed by trial and state."""
    trials = np.arange(len(chosen))
    keys = np.dstack([laws, np.broadcast_to(x, (len(chosen), *x.shape))])
    own = keys[trials, chosen][:, None]
    shares = (keys < own) + rng.random(own.shape) * (keys == own)
    return np.einsum("ts,tsr->tr", laws, shares)


def _check_density(density: Density, trials: Iterator[Floats]) -> None:
    """Raises InputError if the ranks are not uniform. It takes more while they leave a doubt."""
    ranks = list(islice(trials, _FIRST_TRIALS))
    while _IN_DOUBT > (chances := _chances(np.array(ranks))).min() > _REFUSES:
        if len(ranks) >= _MOST_TRIALS:
            return
        ranks += islice(trials, len(ranks))
    if chances.min() > _REFUSES:
        return
    # The ranking by density is the easiest to act on.
    ranking = 0 if chances[0] <= _REFUSES else int(chances.argmin())
    raise InputError(
        f"{density.names} disagree, so a filter and its reference would be wrong together. "
        + _evidence(np.array(ranks)[:, ranking], ranking)
    )


def _chances(ranks: Floats) -> Floats:
    """Return each ranking's p-value, from the mean and the variance of its ranks, after allowing
    for all these tests. `ranks` is indexed by trial and ranking."""
    centred = ranks - 1 / 2
    mean = centred.mean(axis=0) * math.sqrt(12)
    variance = ((centred**2).mean(axis=0) - 1 / 12) * math.sqrt(180)
    scores = math.sqrt(len(ranks)) * np.maximum(np.abs(mean), np.abs(variance))
    return np.asarray(4 * len(scores) * ndtr(-scores))


def _evidence(ranks: Floats, ranking: int) -> str:
    """Describe the ranks by density, if `ranking` is 0, or else by the coordinate before it."""
    lowest = (ranks < 1 / 4).mean()
    highest = (ranks > 3 / 4).mean()
    opening = f"In {len(ranks):,} trials, an observation was drawn from one of {_STATES} states."
    if ranking:
        return (
            f"{opening} That state's x[{ranking - 1}] was in the lowest quarter of the posterior "
            f"{lowest:.0%} of the time, and in the highest {highest:.0%}, where each should be 25%"
        )
    fault = "too narrow, or off centre" if lowest > highest else "too wide"
    return (
        f"{opening} That state was in the least likely quarter of the posterior {lowest:.0%} of "
        f"the time, and in the likeliest {highest:.0%}, where each should be 25%: the density is "
        f"{fault}"
    )
