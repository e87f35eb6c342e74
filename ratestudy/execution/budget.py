"""How large a study is: its work, counted in particles × steps, and its memory.

The work sizes its tasks, and says whether it is small. It changes no result beyond rounding.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import cast

import cloudpickle

from ratestudy.arrays import Floats
from ratestudy.errors import InputError, RatestudyError, ToleranceError
from ratestudy.execution.measuring import Measurer
from ratestudy.execution.reading_rule import reading_rule
from ratestudy.filters.driver import SelectionFilter
from ratestudy.filters.methods import AnyFilter, check_serves
from ratestudy.filters.plain import PlainFilter
from ratestudy.filters.protocol import Cost, cost_of
from ratestudy.model.consistency import check_consistent
from ratestudy.model.fields import is_ours
from ratestudy.model.observations import Observations
from ratestudy.model.paths import PHYSICAL, REFERENCE, SamplePath
from ratestudy.model.randomness import generator
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.reference.cache import unchanging
from ratestudy.reference.exact import Exact
from ratestudy.reference.grid import Grid
from ratestudy.reference.protocol import OFFER, ReferenceKind
from ratestudy.reference.refinement import finer
from ratestudy.study.limits import MAX_NORM_VALUES, check_sizes
from ratestudy.study.schema import Study
from ratestudy.study.tracebacks import users_traceback

_FIXED_PARTICLES = 2000  # that cost as much as one turn of a time loop in Python
_OPERATIONS_OF_A_PARTICLE = 10  # so that the reference's grid can be counted in particles too
_PROCESS_BYTES = 300e6  # an interpreter with the libraries loaded
_PARTICLE_BYTES = 96  # for each coordinate: the cloud, its copy for a readout, and room to grow
_VALUE_BYTES = 100  # for a node or an observation: a few complex copies of it


@dataclass(frozen=True)
class Budget:
    path_work: float  # particles × steps on one path: all its runs, and its reference
    worker_bytes: float
    grid_nodes: int  # 0 if the reference needs no fixed grid
    has_slow_solver: bool
    must_compile: bool  # as all the methods must if one does, so that their times compare

    @classmethod
    def of(cls, study: Study) -> "Budget":
        """Size a study. One past a limit is refused before anything large is made."""
        check_sizes(study)
        _check_travels(study)
        measurers, first_grids = _lay_out(study)
        values = max(measurer.values for measurer in measurers)
        if values > MAX_NORM_VALUES:
            raise InputError(
                f"{study.file}: error: the norm needs {values:,} values (nodes × "
                f"times), past the limit of {MAX_NORM_VALUES:,}: lower gamma or time_points"
            )
        grids = {epsilon: finer(grid) for epsilon, grid in first_grids.items() if grid}
        nodes = max((int(grid.nodes) for grid in grids.values()), default=0)
        solves = 1 if study.sweep.record else study.sweep.paths
        methods, costs = _methods_and_costs(study)
        return cls(
            path_work=_path_work(study, costs, grids),
            worker_bytes=_worker_bytes(study, nodes + values),
            grid_nodes=nodes,
            has_slow_solver=any(
                grid.takes_hours(solves * study.last_readout(epsilon).seen)
                for epsilon, grid in grids.items()
            ),
            must_compile=any(any(map(_has_own_engine, methods, own)) for own in costs.values()),
        )


def _path_work(study: Study, costs: dict[float, list[Cost]], grids: dict[float, Grid]) -> float:
    """Count particles × steps on one path. `costs` and `grids` are by ε."""
    sweep = study.sweep
    particles = dict.fromkeys(sweep.epsilon, 0.0)
    if study.reference_kind is ReferenceKind.PARTICLES:
        size, runs = study.reference_size
        particles = dict.fromkeys(sweep.epsilon, size * (1 if sweep.record else runs))
    for epsilon, n in sweep.cells:
        runs = sweep.batch_size(n)
        for cost in costs[epsilon]:
            loops = 1 if cost.batched else runs
            each_replicate = cost.visited * (runs * n + loops * _FIXED_PARTICLES)
            particles[epsilon] += sweep.replicates * each_replicate
    work = 0.0
    for epsilon, count in particles.items():
        moves = math.ceil(epsilon / (study.model.problem.time_step or math.inf)) or 1
        each_observation = count * moves
        if epsilon in grids and not sweep.record:  # a record's paths share their solve
            each_observation += grids[epsilon].step_operations / _OPERATIONS_OF_A_PARTICLE
        work += each_observation * max(study.last_readout(epsilon).seen, 1)
    return work


def _lay_out(study: Study) -> tuple[list[Measurer], dict[float, Grid | None]]:
    """Return what measures the runs at each ε, and by ε any grid that the exact filter starts
    on."""
    is_exact = study.reference_kind is ReferenceKind.EXACT
    try:
        with unchanging(study.model):
            _try_the_observations(study)
            check_consistent(study.model, study.observed or max(study.sweep.epsilon))
            rule = reading_rule(study)
            measurers = {epsilon: Measurer(study, epsilon, rule) for epsilon in study.sweep.epsilon}
            reference = study.make_reference()
            grids = {
                epsilon: reference.first_grid(measurer.plan, study.observed or epsilon)
                for epsilon, measurer in measurers.items()
                if isinstance(reference, Exact)
            }
            return list(measurers.values()), grids
    except RatestudyError as error:
        offer = f". {OFFER}" if is_exact and isinstance(error, ToleranceError) else ""
        raise InputError(f"{study.file}: model: {error}{offer}{users_traceback(error)}") from error


def _methods_and_costs(study: Study) -> tuple[list[AnyFilter], dict[float, list[Cost]]]:
    """Return the methods, and their costs at each ε. Raises InputError if one cannot serve."""
    costs: dict[float, list[Cost]] = {epsilon: [] for epsilon in study.sweep.epsilon}
    try:
        methods = [method.make(study.code) for method in study.sweep.entries]
        for epsilon, method in product(costs, methods):
            check_serves(method, study.last_readout(epsilon), epsilon, study.observed)
            costs[epsilon].append(cost_of(method, study.model, epsilon))
    except InputError as error:
        raise InputError(f"{study.file}: sweep.methods: {error}") from error
    return methods, costs


def _has_own_engine(method: AnyFilter, cost: Cost) -> bool:
    """Whether a method is compiled in any study: thinned branching, lazy, sqmc and coarse."""
    if isinstance(method, SelectionFilter):
        return cost.batched
    return is_ours(method) and not isinstance(method, PlainFilter)


def _worker_bytes(study: Study, values: int) -> float:
    """Estimate a worker's memory. `values` counts a grid's nodes and a run's transforms."""
    model = study.model
    sweep = study.sweep
    observations = model.d2 * study.last_readout(min(sweep.epsilon)).seen
    width = model.problem.state.size
    memory = _PARTICLE_BYTES * width * max(sweep.most_particles, sweep.batch or 0)
    memory += _VALUE_BYTES * int(values + observations)
    if study.reference_kind is ReferenceKind.PARTICLES:  # one run at work, and all at their end
        particles, runs = study.reference_size
        memory += particles * (width * _PARTICLE_BYTES + runs * (model.d1 + 1) * 8)
    return _PROCESS_BYTES + memory


def _try_the_observations(study: Study) -> None:
    """Raises if a sensor is faulty, or if the law cannot be drawn under one of the measures."""
    problem = study.model.problem
    epsilon = max(study.sweep.epsilon)
    rng = generator(study.seed, "budget")
    x = problem.initial(64, rng)
    observed = study.observed
    if observed is None:
        measures = study.sweep.measures
        drawn = problem.observe(x, epsilon, epsilon, rng) if PHYSICAL in measures else None
        if REFERENCE in measures:
            first_step = study.model.model_copy(update={"horizon": epsilon})
            drawn = SamplePath(first_step, [epsilon], rng).observe(epsilon, REFERENCE).increments
        if not problem.has_structure:  # its log_density was tried when it was made
            return
        observed = Observations(epsilon, cast(Floats, drawn))
    if not problem.table:  # a built-in law cannot be faulty
        problem.bind(observed).log_weight(x, int(observed.missing.argmin()))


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
