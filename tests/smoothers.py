"""Smoothers of an autoregression, as a user would write them, with switches for bugs."""

import numpy as np

import ratestudy as rs
from tests.calibration.kinds import Autoregression, log_normal
from tests.functions import systematic

USUAL = Autoregression()
BUGS = (
    "returns the filter's means",
    "proposes without weights",
    "reverses the transition",
    "begins from unweighted particles",
    "loses a step",
)


def as_model(base, **sensor):
    """Return an Autoregression as built-in parts, for which there is an exact filter."""
    return rs.Model(
        horizon=base.horizon,
        prior=rs.NormalPrior(mean=0.3, std=1.2),
        signal=rs.DiscreteSignal(sigma=base.push, map=rs.LinearDrift(matrix=base.decay)),
        sensors=[rs.LinearSensor(gain=1.0, noise=base.noise, **sensor)],
    )


def exact(observations, base=USUAL):
    """Condition the joint normal law of all the states, which shares no step with the package's
    backward pass."""
    steps = np.arange(1, len(observations) + 1)
    shocks = np.tril(base.decay ** (steps[:, None] - steps))
    start = base.decay**steps
    prior = 1.2**2 * np.outer(start, start) + base.push**2 * shocks @ shocks.T
    gain = prior @ np.linalg.inv(prior + base.noise**2 * np.eye(len(steps)))
    return base.kalman(observations) | {
        "smoothed_mean": 0.3 * start + gain @ (observations - 0.3 * start),
        "smoothed_std": np.sqrt(np.diag(prior - gain @ prior)),
    }


def backward(observations, particles, rng, model, base=USUAL, bug="", proposals=2):
    """Filter, and then sample paths backwards by Metropolis steps from each particle's parent."""
    x = model.initial(particles, rng)
    clouds, weights, parents = [], [], []
    for k, y in enumerate(observations, start=1):
        parents.append(systematic(weights[-1], rng) if weights else np.arange(particles))
        x = model.transition(x[parents[-1]], k, rng)
        logs = model.log_density(y, x, k)
        clouds.append(x)
        weights.append(np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum())

    def draw(k, is_weighted):
        return rng.permutation(systematic(weights[k], rng) if is_weighted else particles)

    def log_transition(before, after):
        if bug == "reverses the transition":
            before, after = after, before
        return log_normal(after - base.decay * before, base.push)

    chosen = draw(-1, bug != "begins from unweighted particles")
    paths = [x[chosen]]
    for k in reversed(range(len(clouds) - 1)):
        chosen = parents[k + 1][chosen]
        for _ in range(proposals):
            proposed = draw(k, bug != "proposes without weights")
            new, old = (log_transition(clouds[k][each], paths[0]) for each in (proposed, chosen))
            chosen = np.where(np.log(rng.random(particles)) < new - old, proposed, chosen)
        paths.insert(0, clouds[k][chosen])
    if bug == "loses a step":
        paths = [*paths[1:], paths[-1]]
    if bug == "returns the filter's means":
        return {"smoothed_mean": list(map(np.dot, weights, clouds))}
    return {"smoothed_mean": np.mean(paths, axis=1), "smoothed_std": np.std(paths, axis=1)}
