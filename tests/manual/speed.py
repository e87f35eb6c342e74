"""The figures that the manual quotes from results/speed.json."""

import json
from functools import cache
from statistics import median

from ratestudy.wording import listed
from tests.benchmarks.common import SPEED
from tests.manual.markdown import table, two_figures

RIVALS = {"jax": "JAX", "sqmc": "SQMC", "particles": "`particles`"}


@cache
def stored():
    return json.loads(SPEED.read_text(encoding="utf-8"))


def records(name):
    return stored()[name]["records"]


def time(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size / (10 if unit == "ms" else 1):
            return f"{two_figures(seconds / size)} {unit}"
    return f"{two_figures(1e9 * seconds)} ns"


def machines():
    return "; or ".join(dict.fromkeys(each["machine"] for each in stored().values()))


def fastest_rival(record):
    return min(RIVALS.keys() & record.keys(), key=lambda name: record[name]["seconds"])


def ratio_of(record):
    return record[fastest_rival(record)]["seconds"] / record["ours"]["seconds"]


def lead(record):
    return two_figures(ratio_of(record))


def race_at(error):
    """On the paper's model, at ε = 2^-12."""
    where = {"study": "theorem4", "power": 12, "error": error}
    (record,) = (each for each in records("race") if where.items() <= each.items())
    return record


def headline_ratios():
    return sorted(map(ratio_of, [race_at(1e-3), *records("headline")]))


def lead_range():
    ratios = headline_ratios()
    return f"{two_figures(ratios[0])} to {two_figures(ratios[-1])}"


def entry(result):
    mark = r"\*" * result["extrapolated"]
    return f"{time(result['seconds'])}{mark} ({result['steps']:,}; {result['n']:,})"


def race():
    cases = [(f"`{r['study']}`, 2^-{r['power']}", f"{r['error']:g}", r) for r in records("race")]
    cases.append(("stochastic volatility", "variance 0.01", *records("likelihood")))
    rows = []
    for model, error, record in cases:
        rival = fastest_rival(record)
        theirs = f"{RIVALS[rival]}: {entry(record[rival])}"
        rows.append((model, error, entry(record["ours"]), theirs, f"**{lead(record)}**"))
    return table(("model, ε", "error", "ours", "the fastest rival", "ratio"), rows)


def errors_reached():
    ratios = [r["ours"]["error"] / r["error"] for r in records("race") if r["ours"]["error"]]
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


def unbiased():
    rows = []
    for record in records("equal-error"):
        lazy, peer, adaptive, branching = (
            time(record[name]["seconds"]) if name in record else ""
            for name in ("lazy", "peer", "adaptive", "branching")
        )
        ratio = two_figures(record["peer"]["seconds"] / record["lazy"]["seconds"])
        rows.append((record["case"], lazy, peer, ratio, adaptive, branching))
    return table(("", "`lazy`", "`particles`", "ratio", "`adaptive`", "`branching`"), rows)


def for_each_particle():
    rows = [
        (r["case"], *map(two_figures, (r["ours"], r["peer"], r["peer"] / r["ours"])))
        for r in records("peer")
    ]
    return table(("method", "ours", "`particles`", "ratio"), rows)


def resamplers():
    slopes = [
        f"{record['slope']:.2f} ± {record['half_width']:.2f} for `{record['method']}`"
        for record in records("orders")
        if (record["n"], record["from"]) == (8192, 4)
    ]
    return listed(slopes)


def cost_of(check):
    return time(check["own"]), time(check["seconds"]), f"{check['seconds'] / check['own']:.1f}"


def check():
    rows = [
        (f"`{each['template']}`", *cost_of(each), time(each["first"])) for each in records("check")
    ]
    for each in records("check-functions"):
        model = f"four functions, with {each['resampling']} resampling"
        rows.append((model, *cost_of(each), "the same"))
    return table(
        ("model", "the filter's own runs", "the whole check", "ratio", "a first check"), rows
    )


def growth():
    first, *larger = records("growth")
    rows = [(first["case"], time(first["seconds"]), f"{two_figures(first['megabytes'])} MB")]
    for each in larger:
        longer, bigger = (two_figures(each[key] / first[key]) for key in ("seconds", "megabytes"))
        memory = f"{two_figures(each['megabytes'])} MB (× {bigger})"
        rows.append((each["case"], f"{time(each['seconds'])} (× {longer})", memory))
    return table(("the study", "time", "peak memory"), rows)


def reach():
    cases = records("reach")
    short = [each for each in cases if each["tolerance"] > 1e-6]
    rows = [(each["case"], f"{each['tolerance']:.0e}".replace("e-0", "e-")) for each in short]
    opening = f"{len(cases) - len(short)} of {len(cases)} cases, and these in the rest:"
    return opening + table(("model", "tolerance in reach"), rows)


FIGURES = {
    "machine": machines,
    "race": race,
    "lead": lambda: two_figures(median(headline_ratios())),
    "lead-range": lead_range,
    "lead-at-one-percent": lambda: lead(race_at(1e-2)),
    "errors-reached": errors_reached,
    "unbiased": unbiased,
    "for-each-particle": for_each_particle,
    "resamplers": resamplers,
    "check": check,
    "growth": growth,
    "reach": reach,
}
