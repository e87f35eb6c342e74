"""What a study will cost, and the limits past which it is refused."""

from dataclasses import dataclass

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, RatestudyError
from ratestudy.filters.protocol import POPULATION_CAP
from ratestudy.model.observations import count_steps
from ratestudy.reference.grid import MAX_DIMENSION
from ratestudy.reference.refinement import finer
from ratestudy.study.gauge import Gauge
from ratestudy.study.schema import Problem, Study
from ratestudy.study.seeds import generator

MAX_STEPS = 2**25
MAX_CELLS = 10_000
MAX_RUNS = 20_000_000
MAX_NORM_VALUES = 2**25
_PROCESS_BYTES = 300e6  # an interpreter with the libraries loaded


def check_steps(problem: Problem, epsilon: float, key: str = "sweep.epsilon") -> None:
    if not (steps := problem.model.horizon / epsilon) <= MAX_STEPS:
        raise InputError(
            f"{problem.file}: {key}: model.horizon / epsilon is {steps:.3g} steps, "
            f"past the limit of {MAX_STEPS:,}"
        )


def _check_sizes(study: Study) -> None:
    sweep = study.sweep
    check_steps(study, min(sweep.epsilon))

    def at_most(key: str, size: float, limit: int, what: str) -> None:
        if size > limit:
            raise InputError(
                f"{study.file}: {key}: {size:,} {what} are past the limit of {limit:,}"
            )

    at_most("model", study.model.d1, MAX_DIMENSION, "dimensions (d1)")
    cells = len(sweep.epsilon) * (len(sweep.particles) + len(sweep.lines))
    at_most("sweep", cells, MAX_CELLS, "pairs of epsilon and particles")
    at_most("sweep.lines", max(n for _, n in sweep.cells), POPULATION_CAP, "particles")
    at_most("sweep", sweep.runs, MAX_RUNS, "runs in its tasks (paths × replicates × cells)")


@dataclass(frozen=True)
class Budget:
    """Rough costs on one current core. They size the tasks and never affect a result."""

    run_seconds: Floats  # by cell and method
    reference_seconds: dict[float, float]  # for one path, by ε
    worker_bytes: float
    grid_nodes: int

    @classmethod
    def of(cls, study: Study) -> "Budget":
        """Raises InputError for a study past a limit, before anything large is allocated."""
        _check_sizes(study)
        model, sweep = study.model, study.sweep
        try:
            gauges = {epsilon: Gauge(study, epsilon) for epsilon in sweep.epsilon}
            h = model.h(model.prior.sample(64, generator(study.seed, "budget")))
        except RatestudyError as error:
            raise InputError(f"{study.file}: model: {error}") from error
        values = {e: g.rule.weights.size * len(g.schedule.readouts) for e, g in gauges.items()}
        if max(values.values()) > MAX_NORM_VALUES:
            raise InputError(
                f"{study.file}: error: the norm needs {max(values.values()):,} values (nodes × "
                f"times), past the limit of {MAX_NORM_VALUES:,}: lower gamma or time_points"
            )
        ranges = [sensor.range for sensor in model.sensors]
        strength = sum(np.abs(ends).max() for ends in ranges if ends) if all(ranges) else np.inf
        seconds = np.empty((len(sweep.cells), len(sweep.methods)))
        for c, (epsilon, n) in enumerate(sweep.cells):
            steps, readouts = count_steps(model.horizon, epsilon), gauges[epsilon].schedule.readouts
            reading = len(readouts) * (8e-5 + n * 1e-8) + n * values[epsilon] * 1e-9 / model.d1**2
            for m, method in enumerate(sweep.methods):
                share, overhead = 1.0, 4e-5
                if method == "branching" and all(ranges):
                    share = min(0.8 * strength * epsilon**0.5, 1)
                    overhead = 5e-8 if model.table else 2e-5
                each = 1e-8 * (model.d1 + (model.signal.alpha < 2) + h.shape[1] / 2)
                seconds[c, m] = 1e-4 + reading + steps * (overhead + n * share * each)
        reference = {
            e: 3e-3 + count_steps(model.horizon, e) * 1.6 * finer(g.grid).step_seconds
            for e, g in gauges.items()
        }
        nodes = max(int(finer(gauge.grid).nodes) for gauge in gauges.values())
        memory = 96.0 * model.d1 * max(n for _, n in sweep.cells) + 100 * (
            nodes + max(values.values())
        )
        memory += 100 * model.d2 * model.horizon / min(sweep.epsilon)
        return cls(seconds, reference, _PROCESS_BYTES + memory, nodes)
