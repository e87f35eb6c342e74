"""What a study will cost. The estimates plan its work, and change no result beyond rounding."""

import math
from dataclasses import dataclass, replace
from functools import partial

import cloudpickle
import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, RatestudyError, ToleranceError
from ratestudy.execution.exact_traces import ExactTraces
from ratestudy.execution.following import course_readouts
from ratestudy.execution.measuring import Measurer
from ratestudy.execution.reading_rule import reading_rule
from ratestudy.filters.driver import SelectionFilter
from ratestudy.filters.plain import PlainFilter
from ratestudy.filters.protocol import COMPILED_LOOP, PYTHON_LOOP, Cost, cost_of
from ratestudy.model.consistency import check_consistent
from ratestudy.model.fields import is_ours
from ratestudy.model.observations import Observations
from ratestudy.model.paths import PHYSICAL
from ratestudy.model.signal_protocol import DRAW_SECONDS
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.reference.cache import unchanging
from ratestudy.reference.choice import OFFER, ReferenceKind
from ratestudy.reference.refinement import finer
from ratestudy.study.limits import MAX_NORM_VALUES, check_sizes
from ratestudy.study.metrics import LOG_LIKELIHOOD, MSE
from ratestudy.study.schema import Study
from ratestudy.study.seeds import generator
from ratestudy.study.sweep import Sweep
from ratestudy.study.tracebacks import users_traceback
from ratestudy.study.usercode import AnyFilter

# Seconds on one current core, as measured on the shipped studies.
_RUN = 1e-4  # seeding a run, and making its row
_READOUT = 8e-5  # the Python around one reading of a cloud
_SENSOR = DRAW_SECONDS / 2  # one sensor at one particle
_WAVE = 1e-9  # one particle at one of the norm's nodes; a lattice's waves factorise, and cost less
_SOLVE = 3e-3  # laying out and reading the reference on one path

_SOLVES_WITH_VARIANCE = 3  # the likelihood's exact variance takes passes of its own
_PROCESS_BYTES = 300e6  # an interpreter with the libraries loaded
_PARTICLE_BYTES = 96  # for each coordinate: the cloud, its copy for a readout, and room to grow
_VALUE_BYTES = 100  # for a node or an observation: a few complex copies of it


@dataclass(frozen=True)
class Budget:
    replicate_seconds: Floats  # by cell and method
    numpy_seconds: Floats  # the same with the kernels in NumPy, or inf if a method cannot be
    reference_seconds: dict[float, float]  # for one path, by ε
    worker_bytes: float
    grid_nodes: int  # 0 if the reference needs no fixed grid
    solves_together: bool = False  # whether one matrix product moves several paths
    in_numpy: bool = False

    @classmethod
    def of(cls, study: Study) -> "Budget":
        """Estimate the costs. A study past a limit is refused before anything large is made."""
        check_sizes(study)
        _check_travels(study)
        measurers, exact = _lay_out(study)
        values = max(measurer.values for measurer in measurers.values())
        if values > MAX_NORM_VALUES:
            raise InputError(
                f"{study.file}: error: the norm needs {values:,} values (nodes × "
                f"times), past the limit of {MAX_NORM_VALUES:,}: lower gamma or time_points"
            )
        seconds, numpy_seconds = _seconds_by_cell(study, measurers)
        reference = {
            epsilon: _SOLVE + _reference_seconds(study, epsilon, exact.get(epsilon))
            for epsilon in study.sweep.epsilon
        }
        grids = [finer(traces.grid) for traces in exact.values() if traces.grid]
        nodes = max((int(grid.nodes) for grid in grids), default=0)
        return cls(
            replicate_seconds=seconds,
            numpy_seconds=numpy_seconds,
            reference_seconds=reference,
            worker_bytes=_worker_bytes(study, nodes + values),
            grid_nodes=nodes,
            solves_together=bool(grids) and all(grid.dense for grid in grids),
        )

    def with_numpy(self) -> "Budget":
        """Return the budget of the same study with its kernels in NumPy."""
        return replace(self, replicate_seconds=self.numpy_seconds, in_numpy=True)

    def whole_seconds(self, sweep: Sweep) -> float:
        """Estimate the time of all the runs and their references, stored or not."""
        runs = sweep.replicates * float(self.replicate_seconds.sum())
        solves = 1 if sweep.record else sweep.paths
        references = solves * sum(self.reference_seconds.values())
        return len(sweep.measures) * (sweep.paths * runs + references)


def _lay_out(study: Study) -> tuple[dict[float, Measurer], dict[float, ExactTraces]]:
    """Return what measures the runs at each ε, and what solves the exact filter, if any does."""
    is_exact = study.reference_kind is ReferenceKind.EXACT
    try:
        with unchanging(study.model):
            _try_the_observations(study)
            check_consistent(study.model, study.observed or max(study.sweep.epsilon))
            rule = reading_rule(study)
            measurers = {epsilon: Measurer(study, epsilon, rule) for epsilon in study.sweep.epsilon}
            if not is_exact:
                return measurers, {}
            exact = {e: ExactTraces(study, each.schedule, rule) for e, each in measurers.items()}
            return measurers, exact
    except RatestudyError as error:
        offer = f". {OFFER}" if is_exact and isinstance(error, ToleranceError) else ""
        raise InputError(f"{study.file}: model: {error}{offer}{users_traceback(error)}") from error


def _seconds_by_cell(study: Study, measurers: dict[float, Measurer]) -> tuple[Floats, Floats]:
    """Estimate one replicate's time by cell and method: compiled, and in NumPy."""
    sweep = study.sweep
    try:
        methods = [method.make(study.code) for method in sweep.entries]
        costs = {epsilon: _costs(study, methods, epsilon) for epsilon in sweep.epsilon}
    except InputError as error:
        raise InputError(f"{study.file}: sweep.methods: {error}") from error
    compiled = []
    in_numpy = []
    for epsilon, n in sweep.cells:
        seconds = partial(_replicate_seconds, study, measurers[epsilon], n)
        compiled.append([seconds(cost) for cost in costs[epsilon]])
        numpy_costs = map(_cost_in_numpy, methods, costs[epsilon])
        in_numpy.append([seconds(cost) if cost else math.inf for cost in numpy_costs])
    return np.array(compiled), np.array(in_numpy)


def _worker_bytes(study: Study, values: int) -> float:
    """Estimate a worker's memory. `values` counts a grid's nodes and a run's transforms."""
    model = study.model
    sweep = study.sweep
    observations = model.d2 * study.last_readout(min(sweep.epsilon)).seen
    memory = _PARTICLE_BYTES * model.d1 * max(sweep.most_particles, sweep.batch or 0)
    memory += _VALUE_BYTES * int(values + observations)
    if study.reference_kind is ReferenceKind.PARTICLES:  # one run at work, and all at their end
        particles, runs, _ = study.sampling()
        memory += particles * (model.d1 * _PARTICLE_BYTES + runs * (model.d1 + 1) * 8)
    return _PROCESS_BYTES + memory


def _reference_seconds(study: Study, epsilon: float, exact: ExactTraces | None) -> float:
    """Estimate the reference's time on one path."""
    steps = study.last_readout(epsilon).seen
    if exact:
        solves = _SOLVES_WITH_VARIANCE if LOG_LIKELIHOOD in study.error.metrics else 1
        return (solves + study.follows_time) * exact.seconds(steps)
    observed = study.observed or Observations(epsilon, np.zeros(steps))
    (reference,) = study.references()
    return reference.seconds(observed, course_readouts(study, observed))


def _try_the_observations(study: Study) -> None:
    """Raises if a sensor is faulty, or if the law cannot be drawn under one of the measures."""
    model = study.model
    epsilon = max(study.sweep.epsilon)
    rng = generator(study.seed, "budget")
    x = model.prior.sample(64, rng)
    if study.observed:  # nothing is drawn
        if not model.law.table:
            model.law.log_ratio(x, study.observed, int(study.observed.missing.argmin()))
        return
    for measure in study.sweep.measures:
        signal = x if measure == PHYSICAL else None
        drawn = model.law.at_time(epsilon).draw(epsilon, signal, np.zeros((len(x), model.d2)), rng)
        observed = Observations(epsilon, drawn)
        if not model.law.table:  # a built-in law cannot be faulty, and would be slow to compile
            model.law.log_ratio(x, observed, 0)


def _costs(study: Study, methods: list[AnyFilter], epsilon: float) -> list[Cost]:
    """Return each method's cost. Raises InputError if one cannot serve the study."""
    for method in methods:
        study.check_serves(method, epsilon)
    return [cost_of(method, study.model, epsilon) for method in methods]


def _cost_in_numpy(method: AnyFilter, cost: Cost) -> Cost | None:
    """Return a method's cost without compiling, or None if it has a compiled engine of its own.

    Beside such a method the others must be compiled too, or their times could not be compared.
    """
    if isinstance(method, SelectionFilter):
        if cost.batched:  # the thinned engine
            return None
        return PYTHON_LOOP if cost == COMPILED_LOOP else cost
    return cost if isinstance(method, PlainFilter) or not is_ours(method) else None


def _check_travels(study: Study) -> None:
    """Refuse code of the user's that cannot be sent to a worker."""
    for key, entries in (
        ("sweep.methods", study.sweep.entries),
        ("error.metrics", study.error.metrics),
        ("reference.method", [study.reference.method]),
        ("model", [study.model] if isinstance(study.model, StateSpaceModel) else []),
    ):
        for entry in entries:
            try:
                cloudpickle.dumps(entry)
            except Exception as error:
                subject = entry if isinstance(entry, str) else "the model"
                raise InputError(
                    f"{study.file}: {key}: {subject} cannot be sent to a worker, since it or "
                    f"something that it uses cannot be pickled: {error}"
                ) from error


def _replicate_seconds(study: Study, measurer: Measurer, particles: int, cost: Cost) -> float:
    model = study.model
    readouts = len(measurer.schedule.readouts)
    runs = study.sweep.batch_size(particles)
    steps = measurer.schedule.readouts[-1].seen
    followed = len(study.followed_readouts(measurer.schedule.epsilon)) if study.follows_time else 0
    readouts += steps if MSE in study.error.metrics else followed
    each_call = _RUN + readouts * _READOUT + steps * cost.overhead
    moves = math.ceil(measurer.schedule.epsilon / (model.signal.time_step or math.inf)) or 1
    visit = DRAW_SECONDS * model.signal.draw_cost * moves + _SENSOR * model.d2
    wave_share = model.d1**-2.0 if measurer.rule.axes else model.d1 / 4
    each_particle = (
        steps * cost.visited * visit
        + readouts * DRAW_SECONDS
        + measurer.values * _WAVE * wave_share
    )
    return each_call * (1 if cost.batched else runs) + each_particle * particles * runs
