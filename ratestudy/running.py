"""Taking loaded studies through a run: the refusals, the locks, the tasks and the reports."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial
from importlib import import_module
from pathlib import Path

from ratestudy.analysis.evidence import awaiting_second_looks
from ratestudy.analysis.means import analysis_bytes
from ratestudy.analysis.samples import load_samples
from ratestudy.errors import InputError, RatestudyError, ToleranceError
from ratestudy.execution.budget import Budget
from ratestudy.execution.connection import Connection
from ratestudy.execution.memory import shortage
from ratestudy.execution.outcome import Failure, distinct_causes
from ratestudy.execution.plan import StudyPlan, budgets_of
from ratestudy.execution.progress import TerminalProgress
from ratestudy.execution.replay import replay, replay_tasks
from ratestudy.execution.runner import Listener, execute, outcomes_of
from ratestudy.execution.second_looks import SecondLookTask
from ratestudy.execution.tasks import Task
from ratestudy.execution.workers import Workers
from ratestudy.options import option
from ratestudy.report.answer import advice_of
from ratestudy.report.results import Results
from ratestudy.report.writing import output_names, report_on
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Kind
from ratestudy.storage.store import Store
from ratestudy.study.schema import Study
from ratestudy.wording import listed


def run_into_folders(
    studies: Mapping[Path, Study], connection: Connection, overwrite: bool, progress: bool
) -> list[Results]:
    """Run each study into its folder, and report. Bad input in any stops all before any work."""
    listener = TerminalProgress(progress)
    budgets = [budgets_of(study) for study in studies.values()]
    manifests = list(map(Manifest.of, studies.values()))
    stores = list(map(Store, studies))
    for store, manifest, own in zip(stores, manifests, budgets, strict=True):
        if refusal := memory_refusal(store, manifest, own, connection):
            raise InputError(refusal)
    with ExitStack() as locks:
        for store in stores:
            if not locks.enter_context(store.locked()):
                listener.say(
                    f"{store.folder} is on a file system without locks: start no second run in it."
                )
        each_study = list(zip(stores, manifests, budgets, strict=True))
        changes = [_changed_results(*each, connection, overwrite, listener) for each in each_study]
        plans = [
            _begin(*each, connection, overwrite, changed, listener.say)
            for each, changed in zip(each_study, changes, strict=True)
        ]
        results, failures = _execute_and_report(plans, stores, connection, listener)
    for manifest, store, found in zip(manifests, stores, results, strict=True):
        if failures.get(store):
            raise _partial(manifest, store.folder, distinct_causes(failures[store]))
        if found.references.refused.any():
            raise ToleranceError(f"{manifest.study.file}: {found.reference} {advice_of(found)}")
    return results


def _execute_and_report(
    plans: list[StudyPlan], stores: list[Store], connection: Connection, listener: Listener
) -> tuple[list[Results], dict[Store, list[Failure]]]:
    """Run the plans one after another, and write their reports. Needs the stores' locks."""
    failures = {}
    reports = []
    tasks = [
        plan.task_count or len(second_look_tasks(plan, store))
        for plan, store in zip(plans, stores, strict=True)
    ]
    with (
        connection.open(plans, max(tasks), listener.say) as workers,
        ThreadPoolExecutor(1) as background,
    ):
        # While this process only waits for others, it imports Matplotlib and writes reports.
        is_waiting = workers is not None and workers.is_elsewhere
        if is_waiting:  # any failure comes again where it is imported for use
            background.submit(import_module, "ratestudy.report.plotting")
        for plan, store, count in zip(plans, stores, tasks, strict=True):
            if len(stores) > 1:
                listener.say(f"{store.folder.name}:")
            if count:
                failures[store] = _execute(plan, store, workers, listener)
            if is_waiting and store is not stores[-1]:
                reports.append(background.submit(copy_context().run, report_on, store))
    results = [report.result() for report in reports]
    results += map(report_on, stores[len(reports) :])
    return results, failures


def _execute(
    plan: StudyPlan, store: Store, workers: Workers | None, listener: Listener
) -> list[Failure]:
    """Make a study's missing runs, and then take second looks at any errors that stand out."""

    def run(tasks: Iterable[Task]) -> list[Failure]:
        if workers is not None:
            return execute(plan, tasks, store, workers, listener)
        for outcome, _ in outcomes_of(plan, tasks, None, listener.say):
            if outcome.shard:
                store.add(outcome.kind, outcome.shard)
        return []

    if plan.task_count:
        if workers is not None:
            listener.start(plan.task_count)
        if failures := run(plan):
            return failures
    if not (looks := second_look_tasks(plan, store)):
        return []
    listener.say("Some errors stand out, and get a second look.")
    if workers is not None:
        listener.start(len(looks))
    return run(looks)


def second_look_tasks(plan: StudyPlan, store: Store) -> list[SecondLookTask]:
    """Return a task for each method and measure whose stored runs have suspects to explain."""
    tasks = []
    each_variant = zip(plan.manifest.variants, store.by_variant(plan.manifest), strict=True)
    for variant, (manifest, rows) in enumerate(each_variant):
        methods = {str(method): method for method in manifest.study.sweep.entries}
        samples, _ = load_samples(manifest, [rows])
        for sample in samples:
            if cases := tuple(awaiting_second_looks(sample)):
                looks = methods[sample.method], sample.measure, cases, sample.note
                tasks.append(SecondLookTask(*looks, variant=variant, in_numpy=plan.in_numpy))
    return tasks


def _changed_results(
    store: Store,
    manifest: Manifest,
    budgets: list[Budget],
    connection: Connection,
    overwrite: bool,
    listener: Listener,
) -> list[str]:
    """Make a few stored runs of the user's code again, and say which come out otherwise. Nothing is
    written."""
    store.refuse_clashes(output_names(manifest))
    if store.conflicts(manifest) and not overwrite:
        return []  # the folder is refused in any case
    if not (manifest.study.calls_users_code and store.shard_paths(Kind.RUNS)):
        return []
    plan = StudyPlan.of(manifest, budgets, store, connection.compiled)
    tasks = replay_tasks(plan)
    with connection.open([plan], len(tasks), listener.say) as workers:
        perform = partial(outcomes_of, plan, workers=workers, say=listener.say)
        changed, unrepeatable = replay(manifest, store.by_variant(manifest), tasks, perform)
    if unrepeatable:
        listener.say(
            f"The runs of {listed(unrepeatable)} differ each time, even with the same `rng`, so a "
            "change in what they read would go unseen."
        )
    return changed


def memory_refusal(
    store: Store, manifest: Manifest, budgets: list[Budget], connection: Connection
) -> str:
    """Say why a study cannot fit in this machine's memory, or return "" if it may."""
    report_bytes = analysis_bytes(manifest.study)
    worker_bytes = max(budget.worker_bytes for budget in budgets) if connection.is_local else 0.0
    cause = shortage(worker_bytes, report_bytes, connection.memory)
    # Runs that a larger machine has stored need no worker here.
    if cause and not StudyPlan.of(manifest, budgets, store).task_count:
        cause = shortage(0.0, report_bytes, connection.memory)
    return f"{manifest.study.file}: {cause}" if cause else ""


def _begin(
    store: Store,
    manifest: Manifest,
    budgets: list[Budget],
    connection: Connection,
    overwrite: bool,
    changed: list[str],
    say: Callable[[str], None],
) -> StudyPlan:
    """Make a folder the study's, say what is already stored, and return the plan for the rest."""
    record = manifest.study.sweep.record
    for note in record.notes if record else ():
        say(note)
    store.begin(manifest, overwrite, output_names(manifest), changed)
    plan = StudyPlan.of(manifest, budgets, store, connection.compiled)
    if store.damaged:
        say(f"{len(store.damaged)} damaged shard(s) will be computed again.")
    store.clear_damage()
    if plan.has_slow_solver:
        say(plan.on_reference)
    if plan.stored_runs:
        say(f"Resuming: {plan.stored_runs:,} of {manifest.planned_runs:,} runs are already stored.")
    return plan


def _partial(manifest: Manifest, out: Path, causes: list[str]) -> RatestudyError:
    lines = "".join(f"\n  {cause}" for cause in causes)
    return RatestudyError(
        f"{manifest.study.file}: runs failed, so the result in {out} is partial. Its report lists "
        f"{len(manifest.failures)}. The first of each kind:{lines}\n"
        f"With {option('debug', True)}, a run stops at its first failure, where pdb works."
    )
