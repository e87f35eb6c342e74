"""The time to an error, against rivals that each get the summed steps and the n that suit them."""

import math
import os
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

import ratestudy as rs
from ratestudy.filters.blocks import read_blocks
from tests.benchmarks.common import ROOT, SEED, model, record, seconds
from tests.benchmarks.equal_error import THETA, WEIGHTS

# Errors differ far more between paths than between runs on one, so paths are many where they can
# be. A long record is slow to solve.
PATHS, RUNS = 128, 2
LONG_PATHS, LONG_RUNS = 8, 8
HEADLINE, REPEATS = 1e-3, 5
RIVALS = "jax", "sqmc", "particles"
SIZES = 256, 2048  # at which the law of a contender's noise is measured
SOBOL_SIZES, LATTICE_SIZES = (256, 512, 1024, 2048), range(128, 2049, 32)
MOST_STEPS = 64  # past these a rival is credited with the noise that it has there
TURNS, QUICK = 8, 0.1  # timings of runs that take under so many seconds
LONGEST = 1.0  # seconds: a longer run is not made, and its time is extrapolated
LONGEST_CHECK = 40.0  # seconds, for the runs that measure the error at the chosen n


class Course(NamedTuple):
    """A model with its data sets and their exact filters, on which every contender runs."""

    name: str
    model: rs.Model
    records: list
    exact: list  # each record's log-mass and transform
    runs: int  # on each record, from which a noise is measured

    @classmethod
    def of(cls, name, problem, power, repeat=0):
        """Each `repeat` has records of its own."""
        paths, runs = (PATHS, RUNS) if problem.horizon == 1 else (LONG_PATHS, LONG_RUNS)
        records = [record(problem, power, repeat * paths + path) for path in range(paths)]
        exact = [solved(problem, observed) for observed in records]
        return cls(name, problem, records, exact, runs)

    def gaps(self, runs, path):
        """The errors' transforms, scaled so that their squared length is the relative error's."""
        (log_masses, shapes), (log_mass, shape) = runs, self.exact[path]
        masses = np.exp(np.array(log_masses) - log_mass)[:, None] if self.name == "bump" else 1
        return (masses * shapes - shape) * np.sqrt(WEIGHTS / (np.abs(shape) ** 2 @ WEIGHTS))


def solved(problem, observed):
    exact = rs.solve_reference(problem, observed)
    return exact.log_mass, exact.normalised().transform(THETA)


class Ours:
    uses_sobol = False

    def __init__(self, problem, method):
        self.model, self.method, self.rng = problem, method, np.random.default_rng(SEED)

    def run(self, observed, steps, n, runs, theta=THETA):
        """The record is read afresh for each run, so that its time includes that."""
        method = self.method(self.model.horizon / steps)
        clouds = []

        def once():
            read_blocks.cache_clear()
            clouds.append(rs.run_filter(self.model, observed, n, method, rng=self.rng))

        took = seconds(once, runs)
        shapes = [cloud.normalised().transform(theta) for cloud in clouds if len(theta)]
        return took, ([cloud.log_mass for cloud in clouds], np.array(shapes))


class Rival:
    def __init__(self, peer, name, problem):
        self.peer, self.request = peer, {"rival": name, "model": problem}
        self.uses_sobol = name == "sqmc"

    def run(self, observed, steps, n, runs, theta=THETA):
        request = {"epsilon": observed.epsilon, "increments": observed.increments[:, 0].tolist()}
        request |= {"steps": steps, "particles": n, "runs": runs, "theta": list(theta)}
        reply = self.peer.ask(self.request | request)
        return reply["seconds"], (reply["log_masses"], np.array(reply["transforms"]).view(complex))


class Entry(NamedTuple):
    seconds: float
    steps: int
    n: int
    error: float | None = None  # as measured there, if it could be

    def as_record(self):
        return self._asdict() | {"extrapolated": bool(self.seconds > LONGEST)}


def shortest_in_turns(timers):
    """Return the least that each timer gives. They take turns, since a shared machine's speed
    drifts, and more turns if they are quick."""
    times = dict.fromkeys(timers, math.inf)
    for _ in range(TURNS):
        times = {name: min(times[name], timer()) for name, timer in timers.items()}
        if min(times.values()) > QUICK:
            break
    return times


class Contender:
    """Its mean square error is a bias, which depends on the steps, plus a power of n."""

    def __init__(self, course, runner, bias, most_steps=math.inf):
        self.course, self.runner, self.bias, self.most_steps = course, runner, bias, most_steps
        self.noise = cache(self._noise)

    def gaps(self, steps, n, runs):
        records = enumerate(self.course.records)
        return np.array(
            [self.course.gaps(self.runner.run(y, steps, n, runs)[1], p) for p, y in records]
        )

    def _noise(self, steps, n):
        return self.gaps(steps, n, self.course.runs).var(axis=1, ddof=1).sum(axis=1).mean()

    def size_for(self, steps, room):
        few, many = (self.noise(min(steps, self.most_steps), n) for n in SIZES)
        power = math.log(few / many) / math.log(SIZES[1] / SIZES[0])
        power = 1 if power < 1.3 else power  # which is known for plain Monte Carlo
        return math.ceil(
            math.sqrt(SIZES[0] * SIZES[1]) * (math.sqrt(few * many) / room) ** (1 / power)
        )

    def time(self, steps, n):
        """Return the time of a run, which is extrapolated if it is long."""
        observed = self.course.records[0]
        short, small = min(steps, MOST_STEPS), min(n, 2**17)
        took = self.runner.run(observed, short, small, 2, ())[0] * steps / short * n / small
        if took > LONGEST:
            return took
        return self.runner.run(observed, steps, n, min(max(int(0.3 / took), 3), 300), ())[0]

    def best(self, error, ladder):
        """Try the first three numbers of steps whose bias leaves room for noise."""
        rooms = ((steps, error**2 - self.bias(steps)) for steps in ladder)
        fitting = islice((each for each in rooms if each[1] > 0.1 * error**2), 3)
        sizes = {steps: self.size_for(steps, room) for steps, room in fitting}
        times = shortest_in_turns(
            {steps: partial(self.time, steps, n) for steps, n in sizes.items()}
        )
        steps = min(times, key=times.get)
        return self.checked(Entry(times[steps], steps, sizes[steps]), error)

    def checked(self, entry, error):
        """Correct n by the noise that is measured there, and measure the error on fresh runs."""
        took, steps, n, _ = entry
        # Sobol's points keep their law only at powers of 2, and are credited with it at any n.
        runs = 2 * self.course.runs * len(self.course.records)
        if took * runs > LONGEST_CHECK or self.runner.uses_sobol:
            return entry
        room = error**2 - self.bias(steps)
        n = math.ceil(n * self.size_for(steps, room) / self.size_for(steps, self.noise(steps, n)))
        found = math.sqrt((np.abs(self.gaps(steps, n, self.course.runs)) ** 2).sum(axis=2).mean())
        return Entry(self.time(steps, n), steps, n, found)


def bias_of_summing(course):
    @cache
    def bias(steps):
        squares = []
        for path, observed in enumerate(course.records):
            sums = observed.increments.reshape(steps, -1).sum(axis=1)
            log_mass, shape = solved(
                course.model, rs.Observations(course.model.horizon / steps, sums)
            )
            squares.append((np.abs(course.gaps(([log_mass], shape[None]), path)) ** 2).sum())
        return np.mean(squares)

    return bias


def coarse_sqmc(course):
    runner = Ours(course.model, lambda step: replace(rs.METHODS["coarse"], step=step, base="sqmc"))

    @cache
    def bias(steps):
        """The product of two runs' errors has the squared bias as its mean."""
        first, second = contender.gaps(steps, 2**16, 2).swapaxes(0, 1)
        return max((first * second.conj()).real.sum(axis=1).mean(), 0)

    contender = Contender(course, runner, bias)
    return contender


@contextmanager
def one_core(peer):
    """JAX has threads that its settings do not switch off."""
    cores = os.sched_getaffinity(0)
    threads = [int(name) for name in os.listdir(f"/proc/{peer.pid}/task")]
    for thread in (0, *threads):
        os.sched_setaffinity(thread, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def standings(entries, retime):
    """The two leaders are timed again, side by side."""
    leaders = "ours", min(entries.keys() - {"ours"}, key=entries.get)
    times = shortest_in_turns({who: partial(retime, who, entries[who]) for who in leaders})
    for who, took in times.items():
        entries[who] = entries[who]._replace(seconds=took)
    return {who: entry.as_record() for who, entry in entries.items()}


def races(peer, course, errors, rivals=RIVALS):
    """Yield each error with its standings."""
    horizon = course.model.horizon
    finest = course.records[0].steps
    ladder = [int(horizon) * 2**k for k in range(int(math.log2(finest / horizon)) + 1)]
    bias = bias_of_summing(course)
    most = MOST_STEPS * int(horizon**0.5)
    field = {who: Contender(course, Rival(peer, who, course.name), bias, most) for who in rivals}
    field["ours"] = coarse_sqmc(course)

    def retime(who, entry):
        return field[who].time(entry.steps, entry.n)

    for error in errors:
        entries = {who: each.best(error, ladder) for who, each in field.items()}
        yield {"error": error, **standings(entries, retime)}


def to_an_error(peer):
    long = rs.load_study(ROOT / "studies/methods-long.toml").model
    with one_core(peer):
        for study, name, problem, power, errors in (
            ("theorem4", "bump", model(), 12, (1e-2, 1e-3, 1e-4)),
            ("theorem4", "bump", model(), 16, (1e-3,)),
            ("methods-long", "wide", long, 12, (1e-2, 1e-3, 1e-4)),
        ):
            for found in races(peer, Course.of(name, problem, power), errors):
                yield {"study": study, "power": power, **found}


def headline(peer):
    """The race that the README quotes, run afresh on other records against its fastest rival."""
    with one_core(peer):
        for repeat in range(1, REPEATS + 1):
            yield from races(peer, Course.of("bump", model(), 12, repeat), [HEADLINE], ["sqmc"])


def volatility_model():
    mean, persistence, sigma = -1.02, 0.9702, 0.178
    step = rs.LinearDrift(matrix=persistence, offset=mean * (1 - persistence))
    return rs.Model(
        horizon=750,
        prior=rs.NormalPrior(mean=mean, std=sigma / (1 - persistence**2) ** 0.5),
        signal=rs.DiscreteSignal(sigma=sigma, map=step),
        sensors=[rs.LinearSensor(gain=1, law="volatility")],
    )


def to_a_variance(peer, target=0.01):
    """On the 750 daily returns of the pound against the dollar that `particles` ships."""
    problem, observed = volatility_model(), rs.Observations(1, peer.ask("returns"))
    runners = {rival: Rival(peer, rival, "volatility") for rival in RIVALS}
    runners["ours"] = Ours(problem, lambda step: "sqmc")
    exact = rs.solve_reference(problem, observed).log_mass

    def measured(who, n, runs):
        took, (log_masses, _) = runners[who].run(observed, 750, n, runs, ())
        assert abs(np.mean(log_masses) - exact) < 1, who
        return took, np.var(log_masses, ddof=1)

    entries = {}
    with one_core(peer):
        for who in runners:
            if who in ("jax", "particles"):
                n = math.ceil(2048 * measured(who, 2048, 400)[1] / target)
                entries[who] = Entry(measured(who, n, 5)[0], 750, n)
                continue
            # Sobol's points are at their best in powers of 2.
            for n in SOBOL_SIZES if who == "sqmc" else LATTICE_SIZES:
                took, variance = measured(who, n, 100 if who == "sqmc" else 1000)
                if variance <= target:
                    break
            entries[who] = Entry(took, 750, n, variance)
        yield standings(entries, lambda who, entry: measured(who, entry.n, 5)[0])
