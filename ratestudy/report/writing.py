"""Writing a result's tables, figures and page."""

import json
from pathlib import Path
from typing import Any

from ratestudy.analysis.results import Results
from ratestudy.analysis.tables import TABLES
from ratestudy.files import write_atomically
from ratestudy.report.exponents import exponents_as_latex
from ratestudy.report.gallery import STEMS, exhibits
from ratestudy.report.page import render_page
from ratestudy.report.style import render
from ratestudy.study.store import Store

_ALWAYS = ("errors", "fits")


def as_csv(table: Any) -> str:
    """Values of ε are written in full, so that they read back as the same numbers."""
    exact = {name: table[name].map(repr) for name in table if "epsilon" in name or "fitted" in name}
    return table.assign(**exact).to_csv(index=False, float_format="%.8g", lineterminator="\n")


def write_report(results: Results, folder: Path) -> None:
    """Also removes tables and figures of an earlier run that no longer apply."""
    status = Store(folder).status_path
    status.unlink(missing_ok=True)
    for name in (*TABLES, "exact"):
        table, path = getattr(results, name), folder / f"{name}.csv"
        if name in _ALWAYS or not table.empty:
            write_atomically(path, as_csv(table))
        else:
            path.unlink(missing_ok=True)
    verdicts = json.dumps(results.verdicts.to_dict("records"), indent=1, ensure_ascii=False)
    write_atomically(folder / "verdicts.json", verdicts + "\n")
    write_atomically(folder / "exponents.tex", exponents_as_latex(results))
    pictures, written = [], set()
    for exhibit in exhibits(results):
        files = render(exhibit.plot(results))
        pictures.append((exhibit.caption, files["png"]))
        for kind, content in files.items():
            written.add(path := folder / "figures" / f"{exhibit.name}.{kind}")
            write_atomically(path, content)
    for path in set(folder.glob("figures/*.p[nd][gf]")) - written:
        if path.name.startswith(STEMS):
            path.unlink()
    write_atomically(folder / "report.html", render_page(results, pictures))
    counts = {"stored_runs": results.stored_runs, "planned_runs": results.study.sweep.runs}
    summary = {"complete": results.complete, **counts, "warnings": results.warnings}
    write_atomically(status, json.dumps(summary, indent=1, ensure_ascii=False) + "\n")
