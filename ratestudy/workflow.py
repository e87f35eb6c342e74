"""The whole job: a study file in, results out."""

from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ratestudy.analysis.claims import BY_NAME
from ratestudy.analysis.results import Results, load_results
from ratestudy.errors import InputError, RatestudyError
from ratestudy.report.terminal import TerminalProgress
from ratestudy.study.budget import Budget
from ratestudy.study.cluster import Cluster, local_cluster, remote_cluster, usable_cores
from ratestudy.study.ledger import Ledger
from ratestudy.study.loading import read_study
from ratestudy.study.manifest import Manifest
from ratestudy.study.plan import Plan
from ratestudy.study.runner import execute
from ratestudy.study.schema import Study
from ratestudy.study.store import Store

FilePath = str | PathLike[str]
_FAILURES_SHOWN = 5


def load_study(path: FilePath) -> Study:
    """Read and check a study file. If it names a sensor of the user's own, that code is run."""
    return read_study(Path(path), BY_NAME)


def run_study(
    study: Study | FilePath,
    out: FilePath | None = None,
    *,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    wait: float = 20.0,
    progress: bool = True,
) -> Results:
    """Run or resume a study in the folder `out`, write its report, and return its tables.

    Without `out` nothing is kept on disk. The work goes to a Dask `client`, which is left open, or
    to the `scheduler` at an address, or else to a local cluster of `workers` processes (by default
    one for each core). `wait` is how many seconds a cluster may be without workers. `overwrite`
    allows stored rows that a change has made invalid to be discarded.
    """
    if out is None:
        with TemporaryDirectory(prefix="ratestudy-") as folder:
            options = {"workers": workers, "client": client, "scheduler": scheduler}
            return run_study(study, folder, wait=wait, progress=progress, **options)
    if sum(choice is not None for choice in (workers, client, scheduler)) > 1:
        raise InputError("give only one of workers, scheduler and client")
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    study = study if isinstance(study, Study) else load_study(study)
    budget, manifest, store = Budget.of(study), Manifest.of(study), Store(Path(out))
    listener = TerminalProgress(progress)
    with store.locked():
        store.begin(manifest, overwrite)
        if store.damaged:
            listener.say(f"{len(store.damaged)} damaged shard(s) will be computed again.")
        plan = Plan(Ledger.scan(manifest, store), budget)
        if stored := int(plan.ledger.done.sum()):
            listener.say(f"Resuming: {stored:,} of {study.sweep.runs:,} runs are already stored.")
        connection: AbstractContextManager[Cluster]
        if client is not None:
            connection = nullcontext(Cluster(client))
        elif scheduler is not None:
            connection = remote_cluster(scheduler)
        else:
            connection = local_cluster(min(workers or usable_cores(), plan.totals[0]))
        execute(plan, store, connection, wait, listener)
        results = report_study(out)
    if manifest.failures:
        shown = "\n  ".join(manifest.failures[:_FAILURES_SHOWN])
        raise RatestudyError(
            f"{study.file}: runs failed, so the result in {out} is partial. "
            f"Its report lists {len(manifest.failures)}, beginning with:\n  {shown}"
        )
    return results


def plan_study(
    study: FilePath, out: FilePath, workers: int | None = None
) -> tuple[Plan, int, list[str]]:
    """What a run would do, on how many workers, and what it would refuse to mix. Writes nothing."""
    loaded, store = load_study(study), Store(Path(out))
    budget, manifest = Budget.of(loaded), Manifest.of(loaded)
    plan = Plan(Ledger.scan(manifest, store), budget)
    return plan, workers or usable_cores(), store.conflicts(manifest)


def report_study(folder: FilePath) -> Results:
    """Write the tables, figures and page again, from the stored rows alone."""
    from ratestudy.report.writing import write_report  # Matplotlib is slow to import

    results = load_results(folder)
    write_report(results, Path(folder))
    return results
