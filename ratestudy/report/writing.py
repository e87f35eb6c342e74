"""Writing a result's tables, figures and page."""

import json
from typing import Any

from ratestudy.report.comparison import Comparison
from ratestudy.report.drawing import rendered
from ratestudy.report.exponents import exponents_as_latex
from ratestudy.report.fits import Fits
from ratestudy.report.gallery import Shown, compared_exhibits, exhibits, fitted_exhibits
from ratestudy.report.outline import Rates
from ratestudy.report.outputs import (
    COMPARED,
    EXPONENTS,
    PAGE,
    TABLE_NAMES,
    VERDICTS,
    is_output,
)
from ratestudy.report.page import render_comparison_page, render_fits_page, render_page
from ratestudy.report.results import Results, load_results
from ratestudy.report.stored import as_csv
from ratestudy.storage.ownership import OwnedFolder
from ratestudy.storage.store import STATUS, Store

Files = dict[str, bytes | str]
_ALWAYS = ("errors", "fits")


def report_on(store: Store) -> Results:
    """Analyse the stored rows, write their report, and return its tables. Needs the lock."""
    results = load_results(store.folder)
    write_report(results, store)
    return results


def write_report(results: Results, store: Store) -> None:
    """Write a study's report, and remove outputs that no longer apply. Needs the lock."""
    files = _contents(results)
    store.refuse_clashes(files)
    folder = store.files
    folder.remove(STATUS)
    _replace_outputs(folder, files)
    counts = {"stored_runs": results.stored_runs, "planned_runs": results.manifest.planned_runs}
    folder.write(
        STATUS, _as_json({"complete": results.complete, **counts, "warnings": results.warnings})
    )
    folder.tidy()


def write_fits(fits: Fits, folder: OwnedFolder, title: str) -> None:
    """Write the report of a table of errors. Needs the lock."""
    files, pictures = _tables_and_figures(fits, fitted_exhibits(fits))
    files[PAGE] = render_fits_page(fits, pictures, title)
    folder.refuse_clashes(files)
    _replace_outputs(folder, files)
    folder.tidy()


def write_comparison(comparison: Comparison, folder: OwnedFolder) -> None:
    """Write the page and the figures of several results. Needs the lock."""
    files, pictures = _tables_and_figures(comparison, compared_exhibits(comparison))
    files[PAGE] = render_comparison_page(comparison, pictures)
    files[COMPARED] = _as_json(list(comparison.results))
    folder.refuse_clashes(files)
    _replace_outputs(folder, files)
    folder.tidy()


def _replace_outputs(folder: OwnedFolder, files: Files) -> None:
    for name in {name for name, _ in folder.recorded() if is_output(name)} - files.keys():
        folder.remove(name)
    for name, content in files.items():
        folder.write(name, content)


def _as_json(value: Any) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False) + "\n"


def _contents(results: Results) -> Files:
    files, pictures = _tables_and_figures(results, exhibits(results))
    verdicts = results.verdicts.astype(object)  # so that a value that is absent can be null
    files[VERDICTS] = _as_json(verdicts.where(verdicts.notna(), None).to_dict("records"))
    return files | {PAGE: render_page(results, pictures)}


def _tables_and_figures(
    results: Rates | Comparison, shown: Shown
) -> tuple[Files, list[tuple[str, bytes]]]:
    """The files, and each figure's caption and PNG."""
    tables = {name: getattr(results, name, ()) for name in TABLE_NAMES}
    files: Files = {
        f"{name}.csv": as_csv(table)
        for name, table in tables.items()
        if name in _ALWAYS or len(table)
    }
    files[EXPONENTS] = exponents_as_latex(results)
    pictures = []
    planned = dict(shown)
    for exhibit, drawn in zip(planned, rendered(list(planned.values())), strict=True):
        pictures.append((exhibit.caption, drawn["png"]))
        files |= {exhibit.file(kind): content for kind, content in drawn.items()}
    return files, pictures
