"""A hidden chain of three states, with its forward algorithm as the reference."""

import numpy as np

import ratestudy

STATES, START = np.arange(3), np.array([0.5, 0.3, 0.2])
MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.2, 0.1, 0.7]])  # by state and next state
EMITS = np.array([[0.7, 0.3], [0.4, 0.6], [0.1, 0.9]])  # by state and symbol


def draw(probabilities, rng):
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


MODEL = ratestudy.StateSpaceModel(
    horizon=30,
    initial=lambda n, rng: rng.choice(STATES, n, p=START),
    transition=lambda x, k, rng: draw(MOVES[x], rng),
    log_density=lambda y, x, k: np.log(EMITS[x, y]),
    observe=lambda x, k, rng: draw(EMITS[x], rng),
)


def forward(observations):
    law, laws, log_likelihood = START, [], 0.0
    for y in observations:
        joint = law @ MOVES * EMITS[:, y]
        log_likelihood += np.log(joint.sum())
        laws.append(law := joint / joint.sum())
    mean, square = np.dot(laws, STATES), np.dot(laws, STATES**2)
    return {"mean": mean, "std": np.sqrt(square - mean**2), "log_likelihood": log_likelihood}


def test_systematic():
    print(ratestudy.assert_converges("systematic", MODEL, reference=forward))
