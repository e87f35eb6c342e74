"""The figures that the manual quotes from the shipped studies, or computes exactly."""

import json
import textwrap
from functools import cache

import numpy as np
import pandas as pd

import ratestudy as rs
from ratestudy.analysis.paper import CLAIMS
from ratestudy.measures.standard import draws_for
from ratestudy.wording import duration, power_of_two, rounded
from tests.manual.markdown import table, two_figures
from tests.support import ROOT

RATE_STUDIES = "theorem4", "deep", "stable-0.7", "stable-1", "stable-1.5", "plane", "double-well"

MEASURES = {"physical": "physical", "reference": "pure noise"}


@cache
def table_of(study, name):
    rows = pd.read_csv(ROOT / "results" / study / f"{name}.csv")
    return rows.assign(flag=rows.flag.notna()) if "flag" in rows else rows


def number(value, low, high):
    return f"{value:.3f} [{low:.3f}, {high:.3f}]"


def exponent(study, variable, **where):
    fits = table_of(study, "fits")
    (fit,) = fits[
        (fits[list(where)] == list(where.values())).all(axis=1) & (fits.variable == variable)
    ].itertuples()
    return number(fit.exponent, fit.low, fit.high) + "†" * bool(fit.flag)


def verdict(study, claim, measure="physical"):
    records = json.loads((ROOT / "results" / study / "verdicts.json").read_text(encoding="utf-8"))
    (record,) = (r for r in records if (r["claim"], r["measure"]) == (claim, measure))
    return record


def tested(study, claim, index=0):
    test = verdict(study, claim)["numbers"][index]
    return number(test["value"], test["low"], test["high"])


def verdicts(*claims):
    """Each claim comes with its study, and with the name and the place of the number to show."""
    rows = []
    for study, claim, what, index in claims:
        found, title = verdict(study, claim)["verdict"], CLAIMS[claim].title
        rows.append(
            (
                "Our own" if claim == "quarter-rate" else title,
                CLAIMS[claim].gist,
                f"{what} {tested(study, claim, index)}",
                f"**{found}**" if found == "contradicted" else found,
            )
        )
    return table(("claim", "says", "measured", "verdict"), rows)


def main_verdicts():
    return verdicts(
        ("theorem4", "theorem-4-i", "ε:", 0),
        ("corollary5", "theorem-4-ii", "n:", 0),
        ("corollary5", "corollary-5-i", "ε:", 0),
        ("corollary5", "corollary-5-ii", "n:", 0),
    )


def other_verdicts():
    return verdicts(
        ("theorem4", "lemma-3", "ε:", 1),
        ("theorem4", "lemma-9", "ε:", 0),
        ("theorem4", "proposition-2", "error over its exact value:", 1),
        ("theorem4", "quarter-rate", "ε:", 0),
        ("boundary", "equation-2", "ε:", 0),
    )


def rates():
    rows = [
        (
            f"`{study}`",
            MEASURES[measure],
            power_of_two(table_of(study, "errors").epsilon.min()),
            *(exponent(study, variable, measure=measure) for variable in ("epsilon", "particles")),
        )
        for study in RATE_STUDIES
        for measure in table_of(study, "fits").measure.unique()
    ]
    return table(("study", "measure", "finest ε", "exponent of ε", "exponent of n"), rows)


def counts():
    rows = [
        (
            MEASURES[measure],
            *(
                exponent("counts", variable, measure=measure)
                for variable in ("epsilon", "particles")
            ),
            verdict("counts", "declared-order", measure)["verdict"],
        )
        for measure in MEASURES
    ]
    return table(("measure", "exponent of ε", "exponent of n", "against the order 0"), rows)


def misses():
    fits = pd.concat(table_of(study, "fits") for study in RATE_STUDIES).query(
        "variable == 'particles'"
    )
    return f"{((fits.low > -0.5) | (fits.high < -0.5)).sum()} of the {len(fits)}"


def exact_slopes():
    coarsest = table_of("theorem4", "fits").query("variable == 'epsilon'").fitted_to.max()
    exact = table_of("theorem4", "exact").query(f"epsilon <= {coarsest}")
    slopes = np.polyfit(np.log(exact.epsilon), np.log(exact[["physical_mse", "exact_mse"]]) / 2, 1)
    return "{:.3f} and {:.3f}".format(*slopes[0])


def sups():
    rows = [
        (
            f"`{study}`",
            f"`{metric}`",
            *(exponent(study, v, metric=metric) for v in ("epsilon", "particles")),
        )
        for study, metric in (
            ("corollary5", "rms-sup-increment"),
            ("corollary5", "rms-sup"),
            ("corollary5", "sup-rms"),
            ("increments", "increment"),
        )
    ]
    headings = "study", "metric, under the physical measure", "exponent of ε", "exponent of n"
    return table(headings, rows)


def exact_values():
    """These come from the library, since no study goes so far under both measures."""
    model, rows = rs.load_study(ROOT / "studies/theorem4.toml").model, []
    epsilons = 2.0 ** -np.array([8, 12, 16, 20])
    for measure, name in MEASURES.items():
        values = np.array([rs.exact_mse(model, e, -5, measure=measure) for e in epsilons])
        limit = rs.exact_constant(model, -5, measure).value
        rows.append((f"V, {name}", *(f"{v:.4g}" for v in values), ""))
        rows.append((f"√ε·V, {name}", *(f"{v:.3f}" for v in (*values * epsilons**0.5, limit))))
    return table(("ε", *map(power_of_two, epsilons), "C"), rows)


def cells_by_method(study, variable):
    """Return each method's exponent and its work, at a study's finest ε and largest n."""
    errors = table_of(study, "errors").merge(table_of(study, "timings"))
    last = errors[
        (errors.epsilon == errors.epsilon.min()) & (errors.particles == errors.particles.max())
    ].set_index("method")
    work = last.rms**2 * last.cpu_seconds
    return {
        method: (
            exponent(study, variable, method=method),
            two_figures(work[method] / work.min()) + "†" * bool(last.flag[method]),
        )
        for method in last.index
    }


def comparison():
    short = cells_by_method("methods", "epsilon")
    long = cells_by_method("methods-long", "particles")
    rows = [(f"`{method}`", *short[method], *long.get(method, ("", ""))) for method in short]
    return table(("method", "T = 1: exponent of ε", "work", "T = 16: exponent of n", "work"), rows)


def volatility():
    last = table_of("volatility", "likelihood").query("varied == 400").groupby("method").last()
    rows = [
        (
            f"`{method}`",
            *(
                exponent("volatility", "model.horizon", method=method, metric=metric)
                for metric in ("log-likelihood", "mean")
            ),
            rounded(row.unit_particles),
        )
        for method, row in last.iterrows()
    ]
    exact = rounded((last.bootstrap_variance * last.particles).iloc[0])
    rows.append(("`multinomial`, by σ²", "", "", exact))
    powers = (f"power of the horizon: {name}" for name in ("log-likelihood", "mean"))
    return table(("method", *powers, "particles"), rows)


def coarse():
    needs = (
        table_of("coarse", "needs")
        .dropna(subset="particles")
        .sort_values("cpu_seconds")
        .groupby("method")
        .head(1)
    )
    rows = [
        (
            need.method,
            "" if need.method == "lazy" else exponent("coarse", "method.step", method=need.method),
            "" if need.method == "lazy" else power_of_two(need.varied),
            rounded(need.particles) + " (extrapolated)" * need.extrapolated,
            duration(need.cpu_seconds),
        )
        for need in needs.itertuples()
    ]
    return table(("method", "power of the step", "best step", "particles", "a run takes"), rows)


def trap():
    """The exact slope between ε = 1 and 1/4, under a weak sensor."""
    model = rs.load_study(ROOT / "studies/theorem4.toml").model
    weak = model.model_copy(update={"sensors": (rs.BumpSensor(height=0.25, center=0, width=1),)})
    coarse, fine = (rs.exact_mse(weak, epsilon, -5) for epsilon in (1, 1 / 4))
    return f"{np.log(coarse / fine) / np.log(4) / 2:.3f}"


def tutorial_output():
    return repr(rs.load_results(ROOT / "results/tutorial"))


FIGURES = {
    "tutorial-output": lambda: f"\n\n```text\n{tutorial_output()}\n```\n\n",
    "trap": trap,
    "draws": lambda: rounded(draws_for(0.01, -5, 1)),
    "caveat": lambda: "\n\n" + textwrap.fill(CLAIMS["equation-2"].proviso, 100) + "\n\n",
    "coarse": coarse,
    "volatility": volatility,
    "verdicts": main_verdicts,
    "other-verdicts": other_verdicts,
    "rates": rates,
    "counts": counts,
    "misses": misses,
    "exact-slopes": exact_slopes,
    "sups": sups,
    "exact": exact_values,
    "time-grid": lambda: f"{table_of('corollary5', 'time_grid').change.max():.0%}",
    "inside-boundary": lambda: tested("boundary", "equation-2", 1),
    "methods": comparison,
}
