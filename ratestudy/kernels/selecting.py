"""The time loop of the built-in methods that weigh every particle at every observation.

It takes the same random numbers as the loop in `filters/population.py` does with a method's
`select`, so the two give the same particles.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.kernels.arguments import (
    BANDED,
    BRANCHING,
    CONTROLLED,
    LANES,
    LARGEST_LOG_RATIO,
    SYSTEMATIC,
    TICKETED,
    Rule,
    Stride,
    Table,
)
from ratestudy.kernels.elementary import exp
from ratestudy.kernels.jit import inline, kernel, summing_kernel
from ratestudy.kernels.likelihood import fill_log_ratio
from ratestudy.kernels.motion import take_stride
from ratestudy.kernels.resampling import (
    fill_parents,
    largest_of,
    scheme_counts,
    survey_weights,
    systematic_counts,
)
from ratestudy.kernels.variates import refill


class Weights(IntEnum):
    """What the particles weigh after an observation."""

    SHARED = 0  # one given share each
    NEW = 1  # no selection is made, and each keeps its new weight
    OLD = 2  # their parent's weight from before the observation
    OWN = 3  # one for each parent


class Cloud(NamedTuple):
    x: Floats
    log_weights: Floats
    tickets: Floats  # empty, unless the rule has them


@inline
def _round(mean: float, u: float) -> float:
    whole = np.floor(mean)
    return whole + (u < mean - whole)


@kernel
def _branch(
    rng: np.random.Generator,
    rule: Rule,
    n: int,
    ratios: Floats,
    weights: Floats,
    total: float,
    tickets: Floats,
    offspring: Floats,
) -> tuple[Weights, float]:
    """Fill `offspring` by a rule under which each particle decides on its own.

    Return what the offspring weigh, and their share if they have one.
    """
    kind, band = rule
    if kind == BANDED:
        share = total / n
        outcome = Weights.NEW
        for i in range(len(weights)):
            offspring[i] = 1.0
            if weights[i] <= share / band or weights[i] >= share * band:
                offspring[i] = _round(weights[i] / share, rng.random())
                weights[i] = share
                outcome = Weights.OWN
        return outcome, share
    u = offspring  # drawn first, so that the decisions vectorise
    for i in range(len(u)):
        u[i] = rng.random()
    if kind == BRANCHING:
        for i in range(len(u)):
            offspring[i] = _round(ratios[i], u[i] if ratios[i] >= 1 else 1 - u[i])
        return Weights.OLD, 1.0
    if kind == TICKETED:
        for i in range(len(u)):
            offspring[i] = max(np.floor(ratios[i] + u[i]), 1.0) * (ratios[i] >= tickets[i])
        return Weights.OLD, 1.0
    share = total / len(weights)
    means = weights
    outcome = Weights.SHARED
    if kind == CONTROLLED:
        share = total / n
        if 1 / band <= survey_weights(ratios)[0] / n <= band:
            share = 1.0
            means = ratios
            outcome = Weights.OLD
    for i in range(len(means)):
        offspring[i] = _round(means[i] / share, u[i])
    return outcome, share


@inline
def _take(values: Floats, parents: Integers, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = values[np.uint64(parents[j])]


@kernel
def _pass_tickets(
    rng: np.random.Generator, tickets: Floats, ratios: Floats, parents: Integers, out: Floats
) -> None:
    for j in range(len(out)):
        ratio = ratios[parents[j]]
        if j and parents[j] == parents[j - 1]:
            out[j] = 1 / ratio + rng.random() * (1 - 1 / ratio)
        else:
            out[j] = tickets[parents[j]] / ratio


@summing_kernel
def _fill_moments(x: Floats, log_weights: Floats, out: Floats) -> None:
    """Write the cloud's mean into the first row of `out`, and its covariance into the others."""
    size, dimension = x.shape
    work = np.empty((dimension + 1, size))
    weights = work[dimension]
    largest = largest_of(log_weights)
    total = 0.0
    for i in range(size):
        weights[i] = exp(log_weights[i] - largest)
        total += weights[i]
    for r in range(dimension):
        mean = 0.0
        for i in range(size):
            mean += weights[i] * x[i, r]
        out[0, r] = mean = mean / total
        for i in range(size):
            work[r, i] = x[i, r] - mean
        for c in range(r + 1):
            product = 0.0
            for i in range(size):
                product += weights[i] * work[r, i] * work[c, i]
            out[1 + r, c] = out[1 + c, r] = product / total


@inline
def _fill_weights(rule: Rule, logs: Floats, largest: float, weights: Floats) -> tuple[float, float]:
    """Fill `weights` if the rule looks at them. Return their sum and their effective size."""
    if not rule.parameter > 0 or rule.kind in (BRANCHING, TICKETED):
        return 1.0, 1.0
    for i in range(len(logs)):
        weights[i] = exp(logs[i] - largest)
    return survey_weights(weights)


@inline
def _exponentiate_ratios(kind: int, ratios: Floats) -> None:
    """Turn each ln(1 + ρ) into 1 + ρ, if the rule branches on that."""
    if kind in (BRANCHING, CONTROLLED, TICKETED):
        for i in range(len(ratios)):
            ratios[i] = exp(min(ratios[i], LARGEST_LOG_RATIO))


@inline
def _count_disturbed(counts: Integers) -> int:
    disturbed = 0
    for i in range(len(counts)):
        disturbed += counts[i] != 1
    return disturbed


@inline
def _take_rows(x: Floats, parents: Integers, out: Floats) -> None:
    if x.shape[1] == 1:
        _take(x.reshape(-1), parents, out.reshape(-1))
        return
    for j in range(len(out)):
        for c in range(x.shape[1]):
            out[j, c] = x[parents[j], c]


@inline
def _mark_replaced(logs: Floats, weights: Floats, share: float, largest: float) -> None:
    """Give the log-weight of one `share` to each particle whose weight `_branch` has replaced."""
    log_share = largest + math.log(share)
    for i in range(len(logs)):
        logs[i] = log_share if weights[i] == share else logs[i]


@inline
def _fill_with(value: float, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = value


@inline
def _add(first: Floats, second: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = first[i] + second[i]


@kernel
def select_through(
    rng: np.random.Generator,
    rule: Rule,
    n: int,
    cap: float,
    cloud: Cloud,
    stride: Stride,
    table: Table,
    epsilon: float,
    increments: Floats,
    glances: Integers,
    moments: Floats,
) -> tuple[Cloud, int, int, int, float]:
    """Take in `increments`. Returns the cloud, the observations taken in, the particles weighed and
    those disturbed, and the last population, at which it stops early if that is past `cap`.

    `glances` are increasing numbers of observations. After each, unless the cloud has died out, the
    next entry of `moments` is filled as by `_fill_moments`.
    """
    x, log_weights, tickets = cloud
    kind = rule.kind
    stream = np.empty(4 * LANES, np.uint64)
    weighed = disturbed = 0
    glanced = 0
    for k in range(len(increments) + 1):
        alive, dimension = x.shape
        if alive and glanced < len(glances) and glances[glanced] == k:
            _fill_moments(x, log_weights, moments[glanced])
            glanced += 1
        if not alive or k == len(increments):
            break
        refill(rng, stream)
        take_stride(stream, stride, x)
        work, counts = np.empty((4, alive)), np.empty(alive, np.int64)
        ratios, logs, weights, offspring = work[0], work[1], work[2], work[3]
        fill_log_ratio(table, increments[k], epsilon, x, ratios)
        _add(ratios, log_weights, logs)
        largest = largest_of(logs)
        weighed += alive
        if not abs(largest) < math.inf:
            return Cloud(x, logs, tickets), k, weighed, disturbed, math.nan

        # Decide how many offspring each particle leaves.
        total, effective = _fill_weights(rule, logs, largest, weights)
        share = population = total / alive
        outcome = Weights.SHARED
        if kind > SYSTEMATIC:
            _exponentiate_ratios(kind, ratios)
            outcome, share = _branch(rng, rule, n, ratios, weights, total, tickets, offspring)
            population = survey_weights(offspring)[0]
            if not population <= cap:
                return Cloud(x, logs, tickets), k, weighed, disturbed, population
            for i in range(alive):
                counts[i] = int(offspring[i])
        elif not effective < rule.parameter * n:
            outcome = Weights.NEW
        elif kind == SYSTEMATIC:
            population = n
            systematic_counts(weights, 1 / share, rng.random(), counts)
        else:
            population = n
            refill(rng, stream)
            scheme_counts(stream, kind, weights, share, counts)
        if outcome == Weights.NEW:
            log_weights = logs
            continue
        # Replace the cloud by the offspring.
        disturbed += _count_disturbed(counts)
        size = int(population)
        parents = np.zeros(size + 1, np.int64)
        fill_parents(counts, parents)
        old_x, old_logs, old_tickets = x, log_weights, tickets
        x, log_weights = np.empty((size, dimension)), np.empty(size)
        _take_rows(old_x, parents, x)
        if outcome == Weights.OWN:
            _mark_replaced(logs, weights, total / n, largest)
            _take(logs, parents, log_weights)
        else:  # under the rules that keep old weights, those are all equal
            common = old_logs[0] if outcome == Weights.OLD else largest + math.log(share)
            _fill_with(common, log_weights)
        if kind == TICKETED:
            tickets = np.empty(size)
            _pass_tickets(rng, old_tickets, ratios, parents, tickets)
    return Cloud(x, log_weights, tickets), len(increments), weighed, disturbed, float(len(x))
