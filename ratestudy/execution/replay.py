"""Making a few stored runs again, to see that the user's code still gives them.

A digest sees that code's text, but not a setting that it reads from elsewhere, nor a value that has
no stable digest. Its results see both.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ratestudy.execution.outcome import Outcome
from ratestudy.execution.paths_task import PathsTask
from ratestudy.execution.plan import Plan, StudyPlan
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import KNOWN_ERRORS, OVER_TIME_COLUMNS, Kind, Rows, decode
from ratestudy.study.schema import Study

_REPLAYED = 3  # replicates of each method, from its first to its last
_SIGNED = (
    *OVER_TIME_COLUMNS.values(),
    KNOWN_ERRORS,
    "standard_errors",
    "log_mass_error",
    "log_exact_mass",
)
_NEGLIGIBLE = 0.03  # of 1/√n, which is about a run's error
_REFERENCE_ERRORS = 10  # the same record may be solved on another grid

Row = dict[str, Any]


class Run(NamedTuple):
    method: str
    path: int
    epsilon: float
    particles: int
    replicate: int
    run: int


class Replayed(NamedTuple):
    """What the replays of a study found."""

    changed: list[str]  # each method whose runs come out otherwise, or the failure of one
    unrepeatable: list[str]  # methods whose runs differ each time, of which nothing is known


def replay_tasks(plan: StudyPlan) -> list[PathsTask]:
    """Return tasks that make again a few stored runs of each method that calls the user's code."""
    return [
        task
        for variant, own in enumerate(plan.plans)
        for task in _tasks_of(own, variant, plan.in_numpy)
    ]


def _tasks_of(plan: Plan, variant: int, in_numpy: bool) -> Iterator[PathsTask]:
    study = plan.ledger.manifest.study
    methods = study.sweep.entries
    has_shared_code = study.has_users_code or study.reference_kind is ReferenceKind.OWN
    for measure, done in zip(study.sweep.measures, plan.ledger.done, strict=True):
        chosen = np.zeros_like(done)
        for m, method in enumerate(methods):
            # Any one method shows a change in the model, a metric or the reference.
            if not method.is_built_in or (has_shared_code and not chosen.any()):
                stored = np.argwhere(done[:, :, m])
                places = np.linspace(0, len(stored) - 1, min(_REPLAYED, len(stored))).astype(int)
                path, cell, replicate = stored[places].T
                chosen[path, cell, m, replicate] = True
        for path in np.flatnonzero(chosen.any(axis=(1, 2, 3))).tolist():
            yield PathsTask(
                measure=measure,
                paths=(path,),
                methods=methods,
                missing=chosen[[path]],
                variant=variant,
                in_numpy=in_numpy,
            )


def replay(
    manifest: Manifest,
    rows: list[Rows],
    tasks: list[PathsTask],
    perform: Callable[[list[PathsTask]], Iterable[tuple[Outcome, Any]]],
) -> Replayed:
    """Compare the tasks' runs with those stored in `rows`, which has each variant's. A task whose
    runs differ is done a second time, to tell a change from code that ignores its seed."""
    changed: dict[str, None] = {}
    unrepeatable: dict[str, None] = {}
    stored = {
        variant: _stored_runs(manifest.variants[variant], rows[variant], tasks)
        for variant in {task.variant for task in tasks}
    }
    for outcome, task in list(perform(tasks)):
        study = manifest.variants[task.variant].study
        changed |= dict.fromkeys(f"a run that now fails ({each})" for each in outcome.failures[:1])
        first = _runs_in(outcome)
        if differing := _differing(study, first, stored[task.variant][task.measure]):
            again = [_runs_in(each) for each, _ in perform([task])]
            erratic = {method for runs in again for method in _differing(study, first, runs)}
            unrepeatable |= dict.fromkeys(sorted(differing & erratic))
            changed |= dict.fromkeys(
                f"the results of {name}" for name in sorted(differing - erratic)
            )
    return Replayed(list(changed), list(unrepeatable))


def _stored_runs(
    manifest: Manifest, rows: Rows, tasks: list[PathsTask]
) -> dict[str, dict[Run, Row]]:
    """Return the valid rows on the tasks' paths, by measure."""
    paths = [path for task in tasks for path in task.paths]
    found: dict[str, dict[Run, Row]] = {measure: {} for measure in manifest.study.sweep.measures}
    ledger = Ledger(manifest)
    for table in rows.tables(Kind.RUNS):
        entered = ledger.enter(table)
        for row in table.take(entered.positions[np.isin(entered.path, paths)]).to_pylist():
            found[row["measure"]][_key(row)] = row
    return found


def _runs_in(outcome: Outcome) -> dict[Run, Row]:
    rows = decode(Kind.RUNS, outcome.shard).to_pylist() if outcome.shard else []
    return {_key(row): row for row in rows}


def _key(row: Row) -> Run:
    return Run(*(row[name] for name in Run._fields))


def _differing(study: Study, ours: dict[Run, Row], theirs: dict[Run, Row]) -> set[str]:
    """Return the methods of the runs that both have, and that are not the same."""
    shared = ours.keys() & theirs.keys()
    return {run.method for run in shared if not _is_same(study, ours[run], theirs[run])}


def _is_same(study: Study, first: Row, second: Row) -> bool:
    """Whether two rows of one run have the same errors, as far as both have them."""
    tolerance = _NEGLIGIBLE / math.sqrt(first["particles"])
    if study.reference_kind is ReferenceKind.EXACT:
        tolerance = max(tolerance, _REFERENCE_ERRORS * study.tolerance)
    squared = [metric.name for metric in study.error.declared if metric.is_own]
    for name in first.keys() & second.keys() & {*_SIGNED, *squared}:
        one, other = (np.array(row[name], dtype=float) for row in (first, second))
        if name in squared:
            one, other = np.sqrt(one), np.sqrt(other)
        with np.errstate(invalid="ignore"):
            if one.shape == other.shape and (np.abs(one - other) > tolerance).any():
                return False
    return True
