"""The figures that the manual quotes from results/calibration.json."""

from ratestudy.analysis.paper import CLAIMS
from ratestudy.wording import listed
from tests.calibration.bugs import BUGS
from tests.calibration.tally import CHECKS, stored
from tests.calibration.targets import ROWS, TEMPLATE_ROWS, in_figures, outcome
from tests.manual.markdown import table


def share(*key):
    return stored()[2].share(*key)


def summary():
    rows = []
    for row in ROWS:
        hits, tries = share(*row.key)
        if tries and not row.is_detail:
            is_missed = outcome(row, hits, tries) != "met"
            rows.append(
                (row.words, in_figures(hits, tries), row.target + ": **missed**" * is_missed)
            )
    return table(("what", "measured", "target"), [*rows, templates_together()])


def templates_together():
    counts = {row: share(*row.key) for row in TEMPLATE_ROWS}
    missed = sum(outcome(row, *count) != "met" for row, count in counts.items())
    target = f"{TEMPLATE_ROWS[0].target} in each"
    if missed:
        target += f": **missed** in {missed} of {len(counts)}"
    hits, tries = map(sum, zip(*counts.values(), strict=True))
    return "verdicts decided in the templates", in_figures(hits, tries), target


def seldom_decided():
    return listed([f"`{claim}`" for claim in CLAIMS if share("false verdict", claim)[1] < 3])


def sometimes_missed():
    counts = {bug: share("caught", bug) for bug in BUGS}
    missed = {bug: count for bug, count in counts.items() if count[0] < count[1]}
    return listed([f"one that {bug} (caught {a} times of {b})" for bug, (a, b) in missed.items()])


def beyond_chance():
    counts = [(row, *share(*row.key)) for row in ROWS]
    failed = [
        f"{row.words}, {in_figures(hits, tries)}"
        for row, hits, tries in counts
        if tries and outcome(row, hits, tries) == "FAILED"
    ]
    return f"it fails, on {listed(failed)}" if failed else "it passes"


def of_checks():
    tally = stored(CHECKS)[2]
    words = {
        ("right", "rejected"): "right filters that are contradicted or refused",
        ("right", "rejected", "growth"): "… of which on `growth`",
        ("right", "rejected", "functions"): "… on four functions, with constants, angles or chains",
        ("right", "rejected", "smoothers"): "… of smoothers",
        ("right", "rejected", "unbiased"): "… by `assert_unbiased`",
        ("right", "inconclusive"): "right filters that are left inconclusive",
        ("right", "one look"): "right filters that pass at the first look",
        ("regularised",): "regularised filters that pass, or are said to converge slowly",
        ("wrong", "fails"): "wrong filters that fail",
        ("wrong", "fails", "smoothers"): "… of smoothers",
        ("wrong", "named"): "failures that are told their cause, where it is one that can be named",
        ("wrong", "false cause"): "failures that are told a false cause",
        ("local", "contradicted"): "faults that an average would hide, and that are contradicted",
        ("local", "passes"): "… that pass",
        ("disagreeing",): "models that disagree with themselves, and are refused",
        ("unbiased", "passed"): "unbiased filters that pass `assert_unbiased`",
        ("unbiased", "caught"): "alive filters that are off by one, and are called biased",
    }
    counts = [(what, *tally.share(*key)) for key, what in words.items()]
    rows = [(what, f"{hits:,} of {tries:,}") for what, hits, tries in counts if tries]
    return table(("what", "measured"), rows)


FIGURES = {
    "checks": of_checks,
    "checks-minutes": lambda: f"{stored(CHECKS)[1]:.0f}",
    "calibration": summary,
    "calibration-seldom": seldom_decided,
    "calibration-outcome": beyond_chance,
    "calibration-missed": sometimes_missed,
    "calibration-seed": lambda: str(stored()[0]),
    "calibration-minutes": lambda: f"{stored()[1]:.0f}",
    "false-alarms": lambda: "{:,} of {:,}".format(*share("false alarm")),
    "caught": lambda: "{} of {}".format(*share("caught")),
    "caught-elsewhere": lambda: "{} of {}".format(*share("other references", "caught")),
}
