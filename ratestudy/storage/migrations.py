"""Opening results of earlier formats. To add a format, add a step to _STEPS and a fixture.

Shards are never rewritten: `rows.decode` fills in what their rows imply.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

from ratestudy.filters.catalogue import METHODS
from ratestudy.filters.protocol import Family
from ratestudy.model.paths import MEASURES, REFERENCE
from ratestudy.storage.identity import (
    EXACT,
    fingerprints_of,
    identity_of,
    mesh_of,
    series_fingerprint,
)
from ratestudy.storage.ownership import OwnedFolder
from ratestudy.study.schema import Study
from ratestudy.study.sources import digest
from ratestudy.version import FORMAT_VERSION

Content = dict[str, Any]


def upgrade(content: Content) -> Content:
    """Return the contents of a manifest.json in today's format."""
    for version in range(content["format_version"], FORMAT_VERSION):
        content = _STEPS[version](content)
    return content


def _from_format_1(content: Content) -> Content:
    """Upgrade from format 1, whose fingerprints covered every key, defaults and metrics too.

    Its rows keep them, and `inherited` says what each of them is today.
    """
    study = Study.model_validate(content["study"])
    old = content["identity"]
    new = identity_of(study, old["sensor code"], "", old["numerical version"])
    methods = content["methods"]
    codes = {name: facts["code"] for name, facts in methods.items()}
    inherited = {digest(old): digest(new)}
    for code in {"", *codes.values()}:
        for mesh in {mesh_of(study, measure) for measure in MEASURES}:
            inherited[series_fingerprint(old, code, mesh)] = series_fingerprint(new, code, mesh)
    if content["fingerprints"][EXACT] not in inherited:
        raise ValueError("its fingerprints are not those of its study")
    has_exact = (
        study.model.d1 == 1
        and "final" in study.error.metrics
        and REFERENCE in study.sweep.measures
        and any(facts["follows_paper"] for facts in methods.values())
    )
    return content | {
        "identity": new,
        "fingerprints": fingerprints_of(study, new, codes),
        "inherited": dict(sorted(inherited.items())),
        "exact_measures": [REFERENCE] if has_exact else [],
    }


def _from_format_2(content: Content) -> Content:
    """Upgrade from format 2, whose methods had no families, and no normalised clouds."""
    methods = {
        name: facts | {"normalised": False, "family": str(_family_of(name))}
        for name, facts in content["methods"].items()
    }
    return content | {"methods": methods}


def _from_format_3(content: Content) -> Content:
    """Upgrade from format 3. Only its rows differ: they hold no errors over time."""
    return content


def _family_of(name: str) -> Family:
    return METHODS[name].family if name in METHODS else Family.OTHER


_STEPS: dict[int, Callable[[Content], Content]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}

# Format 1 kept no record of what it wrote, and a later one may lose it. This is how files begin.
_SERIES = "method,measure,"
_OPENINGS = {
    "errors.csv": _SERIES + "metric,epsilon,particles,rms,low,high,paths,runs,extinct,admissible",
    "fits.csv": _SERIES + "metric,variable,exponent,low,high,fitted_from,fitted_to,flag",
    "slopes.csv": _SERIES + "metric,coarse_epsilon,fine_epsilon,slope,low,high",
    "scaled.csv": _SERIES + "metric,epsilon,scaled_rms,low,high,exact",
    "lines.csv": _SERIES + "metric,scale,power,epsilon,particles,rms,low,high",
    "increments.csv": _SERIES + "epsilon,particles,lag,observations,rms,low,high,bracket",
    "time_grid.csv": _SERIES + "metric,epsilon,particles,coarse_times,times,coarse_rms,rms,change",
    "disturbed.csv": _SERIES + "epsilon,share,low,high",
    "timings.csv": _SERIES + "epsilon,particles,cpu_seconds",
    "answers.csv": _SERIES + "verdict,metric,over_time,exponent,low,high,particles,error",
    "cpu_slopes.csv": _SERIES + "metric,epsilon,exponent,low,high",
    "references.csv": _SERIES + "reference,particles,runs,error",
    "exact.csv": "epsilon,exact_mse,note",
    "verdicts.json": '[\n {\n  "claim": "theorem-4-i",',
    "status.json": '{\n "complete": ',
}
_TABULAR = re.compile(
    rb"\\begin{tabular}{l+r*}\n\\hline\nMethod & (Measure & )?Metric & (In|Variable) "
)


def _content(folder: OwnedFolder, name: str) -> bytes:
    return (folder.content(name) or b"").replace(b"\r\n", b"\n")


def _opens_as_ours(folder: OwnedFolder, name: str) -> bool:
    return _content(folder, name).startswith(_OPENINGS[name].encode())


def _figures(folder: OwnedFolder, stems: list[str]) -> Iterator[str]:
    for name in (f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf")):
        if b"Matplotlib" in _content(folder, name):
            yield name


def unrecorded_report(folder: OwnedFolder, study: Study) -> Iterator[str]:
    """The files that a report of `study` left, in a folder that has no record of them."""
    yield from (name for name in _OPENINGS if _opens_as_ours(folder, name))
    if _TABULAR.match(_content(folder, "exponents.tex")):
        yield "exponents.tex"
    if _content(folder, "verdicts.json") == b"[]\n":
        yield "verdicts.json"
    if re.search(
        rb'<h2>Versions</h2>\n<p class="quiet">ratestudy ', _content(folder, "report.html")
    ):
        yield "report.html"
    sweep = study.sweep
    metrics = study.error.metrics
    drawn = {
        "error_vs_epsilon": True,
        **{f"error_vs_epsilon_{metric}": True for metric in metrics[1:]},
        "error_vs_particles": len(sweep.particles) > 1,
        "local_slopes": len(sweep.epsilon) > 1,
        "increments": "increment" in metrics,
        "lines": bool(sweep.lines),
        "disturbed": len(sweep.methods) > 1,
        "work_precision": len(sweep.methods) > 1,
    }
    yield from _figures(folder, [f"figures/{stem}" for stem, wanted in drawn.items() if wanted])
