"""Models as four functions, whose exact filters are known apart from the package."""

import numpy as np

import ratestudy as rs
from tests.calibration.kinds import log_normal

DECAY, PUSH, NOISE, STEERING = 0.7, 0.6, 0.8, 0.45


def autoregression(decay=DECAY, noise=NOISE, horizon=6):
    """It is pushed by cos(k), so that a step out of place shows."""
    return rs.StateSpaceModel(
        horizon=horizon,
        initial=lambda n, rng: rng.normal(0.4, 1.3, n),
        transition=lambda x, k, rng: rng.normal(decay * x + np.cos(k), PUSH),
        log_density=lambda y, x, k: log_normal(y - x, noise),
        observe=lambda x, k, rng: rng.normal(x, noise),
    )


def kalman(observations, steering=0.0):
    """The exact filter of `autoregression()`, and of the models below. A step may have any number
    of readings, and NaN is a missing one."""
    mean, variance, total, last = 0.4, 1.3**2, 0.0, 0.0
    means, variances = [], []
    for k, readings in enumerate(observations, 1):
        mean = DECAY * mean + np.cos(k) - steering * last
        variance = DECAY**2 * variance + PUSH**2
        for y in np.ravel(readings)[~np.isnan(np.ravel(readings))]:
            spread = variance + NOISE**2
            total += log_normal(y - mean, np.sqrt(spread))
            mean, variance = mean + variance / spread * (y - mean), variance * NOISE**2 / spread
            last = y
        means.append(mean)
        variances.append(variance)
    return {"mean": np.array(means), "std": np.sqrt(variances), "log_likelihood": total}


def named(container=dict):
    """The state is a level and an age, in a dict or in this class of record array."""
    plain = autoregression()

    def state(level, age):
        if container is dict:
            return {"level": level, "age": age}
        return np.rec.fromarrays([level, age], names="level,age").view(container)

    return rs.StateSpaceModel(
        horizon=plain.horizon,
        initial=lambda n, rng: state(plain.initial(n, rng), rng.integers(3, size=n)),
        transition=lambda x, k, rng: state(plain.transition(x["level"], k, rng), x["age"] + 1),
        log_density=lambda y, x, k: plain.log_density(y, x["level"], k),
        observe=lambda x, k, rng: plain.observe(x["level"], k, rng),
        statistic=lambda x: x["level"],
    )


def dropouts():
    """Two sensors, each of which is often silent."""

    def observe(x, k, rng):
        readings = rng.normal(x[:, None], NOISE, (len(x), 2))
        return np.where(rng.random(readings.shape) < 0.45, np.nan, readings)

    return autoregression().model_copy(update={"observe": observe, "log_density": _of_readings})


def detections():
    """Up to three readings at each step."""

    def observe(x, k, rng):
        return [rng.normal(level, NOISE, rng.integers(4)) for level in x]

    return autoregression().model_copy(update={"observe": observe, "log_density": _of_readings})


def _of_readings(y, x, k):
    return np.nansum(log_normal(y - x[:, None], NOISE), axis=1)


def steered():
    """The last observation pushes the state back."""

    def transition(x, k, rng, past):
        return rng.normal(DECAY * x + np.cos(k) - STEERING * past[-1:].sum(), PUSH)

    return autoregression().model_copy(update={"transition": transition})


class Chain:
    """A hidden chain that emits symbols."""

    def __init__(self, moves, emits):
        self.moves, self.emits = np.array(moves), np.array(emits)
        self.states = np.arange(len(moves))

    def model(self, horizon):
        return rs.StateSpaceModel(
            horizon=horizon,
            initial=lambda n, rng: rng.choice(self.states, n),
            transition=lambda x, k, rng: _draw(self.moves[x], rng),
            log_density=lambda y, x, k: np.log(self.emits[x, y]),
            observe=lambda x, k, rng: _draw(self.emits[x], rng),
        )

    def forward(self, observations):
        law, laws, total = np.full(len(self.states), 1 / len(self.states)), [], 0.0
        for y in observations:
            joint = law @ self.moves * self.emits[:, y]
            total += np.log(joint.sum())
            laws.append(law := joint / joint.sum())
        mean = np.dot(laws, self.states)
        deviation = np.sqrt(((self.states - mean[:, None]) ** 2 * laws).sum(axis=1))
        return {"mean": mean, "std": deviation, "log_likelihood": total}


def _draw(probabilities, rng):
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


CHAIN = Chain([[0.85, 0.15], [0.3, 0.7]], [[0.8, 0.2], [0.35, 0.65]])
