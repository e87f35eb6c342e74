"""The self-contained report page."""

import base64
import json
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from ratestudy.analysis.claims import BY_NAME
from ratestudy.analysis.results import Results
from ratestudy.report.exponents import exponent_rows


def render_page(results: Results, pictures: list[tuple[str, bytes]]) -> str:
    """`pictures` pairs each caption with its PNG."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = files("ratestudy.report").joinpath("page.html").read_text(encoding="utf-8")
    study, errors = results.study, results.errors
    runs = errors[errors.metric == study.error.metrics[0]]
    judged, unjudged = _claims(results)
    return environment.from_string(template).render(
        results=results,
        study=study,
        title=study.title or study.file,
        judged=judged,
        unjudged=unjudged,
        exponents=exponent_rows(results),
        figures=[(caption, base64.b64encode(png).decode()) for caption, png in pictures],
        reference_share=None if errors.empty else errors.reference_share.max(),
        extinct=list(runs[runs.extinct > 0].itertuples()),
        outside=int((~runs.admissible.astype(bool)).sum()),
        time_grid=results.time_grid.groupby("metric", sort=False).change.max().to_dict(),
        source=study.source or json.dumps(study.model_dump(mode="json"), indent=1),
    )


def _claims(results: Results) -> tuple[list[Any], list[Any]]:
    """Claims with numbers, and those that this study could not judge, with the reason."""
    judged, unjudged = [], []
    for name, rows in results.verdicts.groupby("claim", sort=False):
        measured = [row for row in rows.itertuples() if row.numbers]
        applicable = rows[rows.verdict != "not-applicable"]
        if measured:
            judged.append((BY_NAME[name], list(applicable.itertuples())))
        else:
            unjudged.append(next((applicable if len(applicable) else rows).itertuples()))
    return judged, unjudged
