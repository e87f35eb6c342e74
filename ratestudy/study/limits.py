"""The sizes past which a study is refused, before anything large is allocated."""

from pathlib import Path

from ratestudy.errors import InputError
from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.measures.measure import MAX_DIMENSION
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN
from ratestudy.model.core import ModelCore, check_steps
from ratestudy.model.model import Model
from ratestudy.model.observations import MAX_STEPS, Observations
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.study.metrics import METRICS, MSE
from ratestudy.study.schedule import Reading
from ratestudy.study.schema import Study
from ratestudy.study.sweep import EVEN, Sweep
from ratestudy.study.vary import HORIZON, is_of_model
from ratestudy.wording import listed

MAX_CELLS = 10_000  # each has a row in most tables, and tests of its own
MAX_RUNS = 20_000_000  # their rows fill about 2 GB of disk
MAX_NORM_VALUES = 2**25  # one run's transforms then take 512 MB
# By dimension: observations for which each ε gets exact variances, in all, and on how many paths.
_EXACT_STEPS = {1: 4096, 2: 2048, 3: 512}
_MOST_EXACT_PATHS = {1: 64, 2: 64, 3: 32}
_FEWEST_EXACT_PATHS = 16  # fewer would add little to a verdict


def check_record_steps(model: ModelCore, observed: Observations, file: Path | str) -> None:
    """Refuse a record over which Euler's chain would take too many steps."""
    span = observed.time_of(observed.steps)
    if (step := model.problem.time_step) and not (steps := span / step) <= MAX_STEPS:
        raise InputError(
            f"{file}: spans {span:g} of the model's units of time, which is {steps:.3g} steps of "
            f"signal.max_step, past the limit of {MAX_STEPS:,}. Check the unit of its times, "
            "or raise signal.max_step"
        )


def check_sizes(study: Study) -> None:
    sweep = study.sweep
    if not sweep.record:
        check_steps(study.model, min(sweep.epsilon), f"{study.file}: sweep.epsilon")

    def at_most(key: str, size: float, limit: int, what: str) -> None:
        if size > limit:
            raise InputError(
                f"{study.file}: {key}: {size:,} {what} are past the limit of {limit:,}"
            )

    check_reference(study)
    _check_metrics(study)
    cells = len(sweep.epsilon) * (len(sweep.particles) + len(sweep.lines))
    at_most("sweep", cells, MAX_CELLS, "pairs of epsilon and particles")
    at_most("sweep.lines", sweep.most_particles, POPULATION_CAP, "particles")
    runs = sweep.runs * max(len(sweep.varied_values), 1)
    at_most("sweep", runs, MAX_RUNS, "runs in its tasks (paths × replicates × cells)")


def check_reference(study: Study) -> None:
    """Refuse a reference that cannot serve the model, or the rest of the study."""
    kind = study.reference_kind
    try:
        study.make_reference()
    except InputError as error:
        key = "reference.method" if kind is ReferenceKind.OWN else "model"
        raise InputError(f"{study.file}: {key}: {error}") from error
    if need := _lacking_for(kind, study):
        raise InputError(f"{study.file}: {need}")


def _lacking_for(kind: ReferenceKind, study: Study) -> str:
    """Name a key of the study that this kind of reference cannot serve, and why, or return ""."""
    return _unserved_metric(kind, study) or _unserved_sweep(kind, study.sweep)


def _unserved_metric(kind: ReferenceKind, study: Study) -> str:
    given = {
        ReferenceKind.OWN: (MEAN, MSE, LOG_LIKELIHOOD),
        ReferenceKind.NONE: (LOG_LIKELIHOOD,),
    }.get(kind)
    if given and (others := [name for name in study.error.metrics if name not in given]):
        subject = "a function as the reference" if kind is ReferenceKind.OWN else "no reference"
        return f"error.metrics: with {subject} there is only {listed(given)}, and no {others[0]}"
    return ""


def _unserved_sweep(kind: ReferenceKind, sweep: Sweep) -> str:
    if kind is not ReferenceKind.EXACT and sweep.allocation != EVEN:
        return "sweep.allocation: it needs the exact filter's mass: remove it"
    if kind is ReferenceKind.PARTICLES and sweep.batch:
        return "sweep.batch: each run needs its own run of a particle reference: remove it"
    has_pairs = sweep.record or sweep.replicates * sweep.batch_size(sweep.most_particles) > 1
    if kind is ReferenceKind.NONE and not has_pairs:
        return "sweep.replicates: a variance needs at least 2 runs on each data set: try 4"
    unknown = [key for key in sweep.varied_keys if is_of_model(key) and key != HORIZON]
    if kind is ReferenceKind.OWN and unknown:
        return f"sweep.vary: a function as the reference would not know that {unknown[0]} changes"
    return ""


def _check_metrics(study: Study) -> None:
    for metric in study.error.declared:
        if metric.needs_norm and study.model.d1 > MAX_DIMENSION:
            others = " or ".join(f'"{name}"' for name in METRICS if not METRICS[name].needs_norm)
            raise InputError(
                f"{study.file}: error.metrics: {metric.name} is a Sobolev norm, which is computed "
                f"for d1 up to {MAX_DIMENSION}, not {study.model.d1}: use {others}"
            )
        if (
            metric.reads is not Reading.HORIZON
            and study.observed
            and study.observed.times is not None
        ):
            raise InputError(
                f"{study.file}: error.metrics: {metric.name} needs evenly spaced observations, "
                "which this record does not have"
            )
        if metric.name in (MEAN, MSE) and study.model.problem.heavy_tailed:
            raise InputError(
                f"{study.file}: error.metrics: {metric.name} needs a variance, which a signal with "
                'jumps lacks: use "standardised"'
            )


def exact_steps(model: ModelCore) -> int:
    """Return how many observations, over all paths together, get exact variances at each ε."""
    steps = _EXACT_STEPS.get(model.d1, 0)
    # A drift needs a larger grid, on which each step costs more.
    return steps if isinstance(model, Model) and model.signal.is_levy else steps // 4


def paths_with_exact_variances(model: ModelCore, steps: int) -> int:
    """How many of the first paths get the exact variances given Y, at an ε with so many steps."""
    paths = min(exact_steps(model) // max(steps, 1), _MOST_EXACT_PATHS.get(model.d1, 0))
    return paths if paths >= _FEWEST_EXACT_PATHS else 0
