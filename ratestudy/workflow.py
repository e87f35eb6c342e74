"""The jobs that users ask for: load, plan, run, report, compare and fit."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from ratestudy.analysis.external import FITTED_TABLES
from ratestudy.analysis.paper import CLAIMS
from ratestudy.arrays import with_default_errstate
from ratestudy.errors import InputError
from ratestudy.report.results import Comparison, Fits, Results, load_results
from ratestudy.report.writing import report_on, write_report
from ratestudy.storage.store import Store
from ratestudy.study.loading import has_sweep, read_setup, read_study
from ratestudy.study.schema import Setup, Study
from ratestudy.study.variants import variants_of

# Dask is slow to import, so each function imports what it needs of it.
FilePath = str | PathLike[str]
SUMMARY = "summary"


@with_default_errstate
def load_study(path: FilePath) -> Study | Setup:
    """Read and check a study file. The code of a sensor or drift that it names is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Study
        If the file has no [sweep], only its `model`, `title`, `seed` and `reference`.

    Examples
    --------
    >>> ratestudy.load_study("study.toml").model.horizon
    1.0
    """
    file = Path(path)
    return _whole_study(file) if has_sweep(file) else read_setup(file)[0]


def _whole_study(study: Setup | FilePath) -> Study:
    """Return a study with any record read, and with the key that it varies checked."""
    if isinstance(study, Setup) and not isinstance(study, Study):
        raise InputError(f"{study.file}: sweep: is missing")
    if not isinstance(study, Study):
        study = read_study(Path(study), CLAIMS)
    if study.sweep.record:
        from ratestudy.records.record import with_record

        study = with_record(study)
    if study.sweep.vary:
        variants_of(study)  # which raises InputError for a wrong key or value
    return study


@with_default_errstate
def run_study(
    study: Setup | FilePath,
    out: FilePath | None = None,
    *,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    wait: float = 20.0,
    progress: bool = True,
    memory: float | None = None,
    debug: bool = False,
    compiled: bool = False,
) -> Results:
    """Run or resume a study, write its report, and return its tables.

    Parameters
    ----------
    study : Study, or the path of a study file
    out : str or path, optional
        The result folder. Without it nothing is kept on disk.
    workers : int, optional
        Local processes. By default there is one for each core, and a small study with no code of
        yours needs no cluster. No more start than fit in `memory`.
    client : distributed.Client, optional
        Run on its cluster instead. It is left open.
    scheduler : str, optional
        Run on the Dask cluster at this address instead.
    overwrite : bool, default False
        Allow stored rows that a change has made invalid to be discarded.
    wait : float, default 20
        Seconds that a cluster may be without workers.
    progress : bool, default True
        Show progress on standard error.
    memory : float, optional
        Gigabytes that local workers may use between them. By default 60% of what is free. A study
        whose single run could not fit is refused.
    debug : bool, default False
        Run in this process, where `breakpoint()` works, and raise the first failure as it is.
    compiled : bool, default False
        Compile our filters even for a study so small that NumPy would finish it sooner. Only their
        times differ.

    Returns
    -------
    Results

    Examples
    --------
    >>> results = ratestudy.run_study("study.toml", "result", workers=1, progress=False)
    >>> results.complete, list(results.fits.variable)
    (True, ['epsilon', 'particles'])
    """
    from ratestudy.execution.connection import Connection
    from ratestudy.running import run_into_folders

    connection = Connection(workers, client, scheduler, wait, memory, debug, compiled)
    with TemporaryDirectory(prefix="ratestudy-") if out is None else nullcontext(out) as folder:
        studies = {Path(folder): _whole_study(study)}
        (results,) = run_into_folders(studies, connection, overwrite, progress)
        if out is None:
            results = replace(results, source=Store(Path(folder)).in_memory())
    return results


def run_studies(files: Sequence[Path], out: Path, overwrite: bool, **options: Any) -> Comparison:
    """Run several studies on one cluster, each into its own folder in `out`, and compare them in
    the folder SUMMARY there. `options` say where they run, as for `run_study`."""
    from ratestudy.execution.connection import Connection
    from ratestudy.running import run_into_folders

    folders = study_folders(files, out)
    summary = _folder_without_study(out / SUMMARY)
    connection = Connection(**options)
    studies = dict(zip(folders, map(_whole_study, files), strict=True))
    results = run_into_folders(studies, connection, overwrite, progress=True)
    named = {folder.name: each for folder, each in zip(folders, results, strict=True)}
    return _compared(named, summary)


def study_folders(files: Sequence[Path], out: Path) -> list[Path]:
    """Return the folder in `out` for each study file. No two may differ in case alone."""
    names = [SUMMARY]
    for file in files:
        if file.stem.casefold() in names:
            raise InputError(
                f"{file}: its result would share the folder {out / file.stem}: rename it"
            )
        names.append(file.stem.casefold())
    return [out / file.stem for file in files]


def plan_study(study: FilePath, out: Path, **options: Any) -> Iterator[str]:
    """Yield lines that say what a run would do. `options` say where, as for `run_study`."""
    from ratestudy.dry_run import describe_run
    from ratestudy.execution.connection import Connection

    return describe_run(_whole_study(study), out, Connection(**options))


@with_default_errstate
def report_study(folder: FilePath) -> Results:
    """Write a result's tables, figures and page again, from its stored rows alone.

    It is refused while a run is writing to the folder. `load_results` is not.

    Parameters
    ----------
    folder : str or path

    Returns
    -------
    Results
    """
    store = Store(Path(folder))
    store.read_manifest()  # before the lock, which would leave a file in a folder that is no result
    with store.locked():
        return report_on(store)


@with_default_errstate
def compare_results(folders: Sequence[FilePath], out: FilePath | None = None) -> Comparison:
    """Put several results side by side, in one page and one set of figures.

    A result that was kept without its raw rows is read from its tables.

    Parameters
    ----------
    folders : sequence of str or path
    out : str or path, optional
        A folder for the tables, figures and page.

    Returns
    -------
    Comparison
    """
    if isinstance(folders, str | PathLike) or not folders:
        raise InputError("folders must be a list of result folders")
    paths = list(map(Path, folders))
    results = dict(zip(_folder_names(paths), map(load_results, paths), strict=True))
    return _compared(results, None if out is None else _folder_without_study(out))


def _folder_names(folders: Sequence[Path]) -> list[str]:
    """Name each folder by as many of its last parts as it takes to tell them all apart."""
    parts = [Path(os.path.abspath(folder)).parts for folder in folders]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["/".join(each[-depth:]) for each in parts]
        if len(set(names)) == len(names):
            return names
    raise InputError("a result is named twice: give each folder once")


def _compared(results: Mapping[str, Results], store: Store | None) -> Comparison:
    comparison = Comparison.together(results)
    if store:
        with store.locked():
            write_report(comparison, store.files)
    return comparison


def _folder_without_study(out: FilePath) -> Store:
    """Return a folder for a comparison or a fit, whose tables must not replace a study's."""
    store = Store(Path(out))
    if store.manifest_path.exists():
        raise InputError(f"{out}: holds a study's result: choose another folder")
    return store


@with_default_errstate
def fit_errors(
    table: FilePath | pd.DataFrame,
    out: FilePath | None = None,
    *,
    seed: int = 0,
    error: str | None = None,
    particles: str | None = None,
    epsilon: str | None = None,
    method: str | Sequence[str] = (),
    path: str | None = None,
    pool: str | Sequence[str] = (),
    exact: FilePath | None = None,
) -> Fits:
    """Fit exponents to errors that were computed elsewhere, as a study's are fitted.

    Parameters
    ----------
    table : DataFrame, or the path of a table
        A row for each run, with its `error`, and `particles` or `epsilon` or both.
        With a `method` column each method is fitted apart. With a `path` column, runs with one
        value there share their observations. Without it the rows are independent.
    out : str or path, optional
        A folder for the tables, figures and page.
    seed : int, default 0
        For the intervals' resampling.
    error, particles, epsilon, path : str, optional
        The columns that hold these, if they go by other names.
    method : str or sequence of str, optional
        The column that tells methods apart, or several that do so together.
    pool : str or sequence of str, optional
        Columns whose values may be pooled. Any other that could be a method or a parameter is
        refused.
    exact : str or path, optional
        The folder that `ratestudy records` wrote. The table then holds estimates in place of
        errors: for each run its `record` and `particles`, and `log_likelihood` or `mean` or both.

    Returns
    -------
    Fits

    Examples
    --------
    >>> import pandas as pd
    >>> n = np.repeat([100, 400, 1600], 500)
    >>> table = pd.DataFrame({"particles": n, "error": abs(rng.normal(size=len(n))) / n**0.5})
    >>> round(float(ratestudy.fit_errors(table).fits.exponent[0]), 1)
    -0.5
    """
    from ratestudy.records.error_table import ErrorColumns, read_errors
    from ratestudy.records.estimates import read_estimates

    source = table if isinstance(table, pd.DataFrame) else Path(table)
    methods = [method] if isinstance(method, str) else method
    pooled = [pool] if isinstance(pool, str) else pool
    chosen = ErrorColumns(error, particles, epsilon, path, methods, pooled)
    if exact is None:
        runs, notes = read_errors(source, chosen)
    else:
        runs, notes = read_estimates(source, chosen, Path(exact))
    fits = Fits.of_errors(runs, seed, notes)
    if out is not None:
        store = _folder_without_study(out)
        beside = isinstance(source, Path) and source.resolve().parent == store.folder.resolve()
        if beside and source.name in (f"{name}.csv" for name in FITTED_TABLES):
            raise InputError(f"{out}: the result would replace {table}: choose another folder")
        with store.locked():
            title = f"Rates of {source.name}" if isinstance(source, Path) else "Rates"
            write_report(fits, store.files, title)
    return fits
