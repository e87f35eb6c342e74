"""Writing a result's tables, figures and page into its folder."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

from ratestudy.analysis.results import Analysis
from ratestudy.analysis.stored import COMPARED, CSV_TABLES, VERDICTS, as_csv
from ratestudy.analysis.tables import TABLES
from ratestudy.errors import InputError
from ratestudy.report.charts import Exhibit, exhibits, planned_exhibits
from ratestudy.report.document import Picture
from ratestudy.report.exponents import exponents_as_latex
from ratestudy.report.page import page_of
from ratestudy.report.results import Results
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.ownership import OwnedFolder
from ratestudy.storage.store import STATUS, Store

Files = dict[str, bytes | str]

_EXPONENTS, _PAGE = "exponents.tex", "report.html"
_FIGURES, _KINDS = "figures/", ("png", "pdf")
_ALWAYS = "errors", "fits"  # the tables that every folder has, and a comparison's only those


def output_names(manifest: Manifest) -> list[str]:
    """Return the files that a study's report will write, so that a clash costs no work."""
    tables = [name for name, table in TABLES.items() if table.applies(manifest.study)]
    tables += ["needs", "answers"]
    tables += ["exact"] if any(variant.exact_measures for variant in manifest.variants) else []
    figures = [f"{_FIGURES}{e.name}.{kind}" for e in planned_exhibits(manifest) for kind in _KINDS]
    return [*(f"{name}.csv" for name in tables), VERDICTS, _EXPONENTS, _PAGE, *figures]


def report_on(store: Store) -> Results:
    """Analyse the stored rows, write their report, and return its tables. Needs the lock."""
    results = Results.of_folder(store.folder)
    if results.source is None:
        raise InputError(
            f"{store.folder}: has tables but no raw rows: run its study again to make them"
        )
    verdicts = results.verdicts.astype(object)  # so that a value that is absent can be null
    entries = verdicts.where(verdicts.notna(), None).to_dict("records")
    files = _contents(results) | {VERDICTS: _as_json(entries)}
    store.refuse_clashes(files)
    store.files.remove(STATUS)  # which is written last, and so says that the rest is whole
    assert results.manifest is not None
    status = {
        "complete": results.complete,
        "stored_runs": results.stored_runs,
        "planned_runs": results.manifest.planned_runs,
        "warnings": results.warnings,
    }
    _replace_outputs(store.files, files | {STATUS: _as_json(status)})
    return results


def write_report(results: Analysis, folder: OwnedFolder, title: str = "") -> None:
    """Write the report of a comparison, or of a table of errors with its title. Needs the lock."""
    files = _contents(results, title)
    if results.results:
        files[COMPARED] = _as_json(list(results.results))
    folder.refuse_clashes(files)
    _replace_outputs(folder, files)


def _contents(results: Analysis, title: str = "") -> Files:
    tables = {name: getattr(results, name) for name in (_ALWAYS if results.results else CSV_TABLES)}
    written = [name for name, table in tables.items() if name in _ALWAYS or len(table)]
    files: Files = {f"{name}.csv": as_csv(tables[name]) for name in written}
    files[_EXPONENTS] = exponents_as_latex(results)
    shown = list(exhibits(results))
    pictures = []
    for (exhibit, _), drawn in zip(shown, _drawn(shown) if shown else [], strict=True):
        pictures.append(Picture(drawn["png"], exhibit.caption))
        files |= {f"{_FIGURES}{exhibit.name}.{kind}": drawn[kind] for kind in _KINDS}
    return files | {_PAGE: page_of(results, pictures, title)}


def _drawn(shown: Sequence[tuple[Exhibit, Analysis]]) -> list[dict[str, bytes]]:
    from ratestudy.report.plotting import draw_plot  # Matplotlib is slow to import
    from ratestudy.report.style import rendered

    return rendered([partial(draw_plot, e.plot, each, e.metric, e.typical) for e, each in shown])


def _replace_outputs(folder: OwnedFolder, files: Files) -> None:
    """Write these files in order, and remove our tables and figures that no longer apply."""
    tables = {f"{name}.csv" for name in CSV_TABLES}
    for name in {name for name, _ in folder.recorded()} - files.keys():
        if name in tables or (name.startswith(_FIGURES) and name.endswith(_KINDS)):
            folder.remove(name)
    for name, content in files.items():
        folder.write(name, content)
    folder.tidy()


def _as_json(value: Any) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False) + "\n"
