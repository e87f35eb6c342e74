"""The figures that the manual quotes from results/calibration.json."""

from ratestudy.cli import MODELS
from ratestudy.verdicts.claims import BY_NAME
from ratestudy.wording import listed
from tests.calibration.tally import stored
from tests.calibration.targets import ROWS, in_figures, outcome
from tests.manual.markdown import table


def share(*key):
    return stored()[1].share(*key)


def summary():
    rows = []
    for row in ROWS:
        hits, tries = share(*row.key)
        if tries and not row.is_detail:
            is_missed = outcome(row, hits, tries) != "met"
            rows.append(
                (row.words, in_figures(hits, tries), row.target + ": **missed**" * is_missed)
            )
    decided = [share("decided", name) for name in MODELS]
    reached = sum(hits >= 0.95 * tries for hits, tries in decided)
    target = f"95% in each: **missed** in {len(MODELS) - reached} of {len(MODELS)}"
    totals = map(sum, zip(*decided, strict=True))
    is_met = reached == len(MODELS)
    rows.append(
        (
            "verdicts decided in the templates",
            in_figures(*totals),
            "95% in each" if is_met else target,
        )
    )
    return table(("what", "measured", "target"), rows)


def by_claim():
    counts = {claim: share("false verdict", claim) for claim in BY_NAME}
    rows = [(f"`{claim}`", str(tries), str(hits)) for claim, (hits, tries) in counts.items()]
    return table(("claim", "decided", "false"), rows)


def beyond_chance():
    counts = [(row, *share(*row.key)) for row in ROWS]
    failed = [
        f"{row.words}, {in_figures(hits, tries)}"
        for row, hits, tries in counts
        if tries and outcome(row, hits, tries) == "FAILED"
    ]
    return f"it fails, on {listed(failed)}" if failed else "it passes"


def coverage():
    hits, tries = share("cells", "studies")
    return f"{hits / tries:.0%}"


FIGURES = {
    "calibration": summary,
    "calibration-by-claim": by_claim,
    "calibration-outcome": beyond_chance,
    "calibration-seeds": lambda: listed(list(map(str, stored()[0]))),
    "false-verdicts": lambda: "{} of {}".format(*share("false verdict")),
    "coverage": coverage,
}
