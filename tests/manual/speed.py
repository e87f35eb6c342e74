"""The figures that the manual quotes from results/speed.json."""

import json
from functools import cache
from statistics import median

from ratestudy.wording import listed
from tests.benchmarks.common import SPEED
from tests.manual.markdown import table, two_figures

RIVALS = {"jax": "JAX", "sqmc": "SQMC", "particles": "the peer"}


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
    return table(("", "`lazy`", "the peer", "ratio", "`adaptive`", "`branching`"), rows)


def for_each_particle():
    rows = [
        (r["case"], *map(two_figures, (r["ours"], r["peer"], r["peer"] / r["ours"])))
        for r in records("peer")
    ]
    return table(("ours", "ns", "the peer, ns", "ratio"), rows)


def resamplers():
    slopes = [
        f"{record['slope']:.2f} ± {record['half_width']:.2f} for `{record['method']}`"
        for record in records("orders")
        if (record["n"], record["from"]) == (8192, 4)
    ]
    return listed(slopes)


def against_release():
    (study,) = records("study")
    ours, theirs = (study[side]["seconds"] for side in ("ours", "theirs"))
    both = f"{ours:.0f} s against {theirs:.0f}"
    rows = [("`make study`, cold", both, against_target(ours / theirs, 0.6), "0.6")]
    ratios = [each["ours"] / each["theirs"] for each in records("race-release")]
    span = f"{min(ratios):.2f} to {against_target(max(ratios), 1)}"
    rows.append(("our side of the races above", "the shortest run in four turns", span, "1"))
    return table((f"against the release {study['release']}", "measured", "ratio", "target"), rows)


def same_answers():
    (study,) = records("study")
    widths = " against ".join(f"±{study[side]['half_width']:.4f}" for side in ("ours", "theirs"))
    return (
        "{} of the release's {} verdicts, and exponents of ε within ".format(*study["verdicts"])
        + widths
    )


def templates():
    rows = []
    for record in records("templates"):
        ours, theirs = record["ours"], record["theirs"]
        cold, warm = (f"{ours[key]:.1f} s against {theirs[key]:.1f}" for key in ("cold", "warm"))
        ratio = against_target(ours["cold"] / theirs["cold"], 0.2)
        rows.append((f"`{record['template']}`", cold, ratio, warm, f"{ours['filters']:.0%}"))
    return table(("template", "cold", "ratio", "warm", "the filters"), rows)


def against_target(ratio, target):
    return f"{ratio:.2f}" + ": **missed**" * (ratio > target)


def check():
    rows = [
        (
            f"`{each['template']}`",
            time(each["own"]),
            time(each["seconds"]),
            against_target(each["seconds"] / each["own"], 4 / 3),
        )
        for each in records("check")
    ]
    return table(("template", "the filter's own runs", "the whole check", "ratio"), rows)


def cold_check():
    rows = [
        (
            f"`{each['template']}`",
            *("{:.1f} + {:.1f} s".format(*each[side]) for side in ("ours", "theirs")),
            against_target(sum(each["ours"]) / sum(each["theirs"]), 1 / 3),
        )
        for each in records("check-cold")
    ]
    release = f"the release {records('check-cold')[0]['release']}"
    return table(("template", "importing + compiling", release, "ratio"), rows)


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
    "lead-repeats": lambda: listed([lead(record) for record in records("headline")]),
    "lead-at-one-percent": lambda: lead(race_at(1e-2)),
    "errors-reached": errors_reached,
    "unbiased": unbiased,
    "for-each-particle": for_each_particle,
    "resamplers": resamplers,
    "against-release": against_release,
    "same-answers": same_answers,
    "templates": templates,
    "check": check,
    "check-cold": cold_check,
    "reach": reach,
}
