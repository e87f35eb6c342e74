"""The figures that the manual quotes from results/calibration.json."""

from ratestudy.analysis.paper import CLAIMS
from ratestudy.wording import listed
from tests.calibration.bugs import BUGS
from tests.calibration.tally import CHECKS, stored
from tests.calibration.targets import ROWS, TEMPLATE_ROWS
from tests.manual.markdown import table


def share(*key):
    return stored().share(*key)


def summary():
    counts = [(row.words, share(*row.key)) for row in ROWS if not row.is_detail]
    counts.append(("verdicts decided on the standard models", _sum_of(TEMPLATE_ROWS)))
    return table(("what", "measured"), [(what, out_of(*count)) for what, count in counts])


def _sum_of(rows):
    return tuple(map(sum, zip(*(share(*row.key) for row in rows), strict=True)))


def out_of(hits, tries):
    return f"{hits:,} of {tries:,}"


def seldom_decided():
    return listed([f"`{claim}`" for claim in CLAIMS if share("false verdict", claim)[1] < 3])


def sometimes_missed():
    counts = {bug: share("caught", bug) for bug in BUGS}
    missed = {bug: count for bug, count in counts.items() if count[0] < count[1]}
    return listed([f"one that {bug} (caught {a} times of {b})" for bug, (a, b) in missed.items()])


def of_checks():
    tally = stored(CHECKS)
    words = {
        ("right", "rejected"): "right filters that are contradicted or refused",
        ("right", "rejected", "smoothers"): "… of which smoothers",
        ("right", "inconclusive"): "right filters that are left inconclusive",
        ("right", "one look"): "right filters that pass at the first look",
        ("regularised",): "regularised filters that pass, or are said to converge slowly",
        ("wrong", "fails"): "wrong filters that fail",
        ("wrong", "fails", "smoothers"): "… of which smoothers",
        ("wrong", "named"): "failures that are told their cause, where it is one that can be named",
        ("wrong", "false cause"): "failures that are told a false cause",
        ("local", "contradicted"): "faults that an average would hide, and that are contradicted",
        ("local", "passes"): "… that pass",
        ("disagreeing",): "models that disagree with themselves, and are refused",
        ("unbiased", "passed"): "unbiased filters that pass `assert_unbiased`",
        ("unbiased", "caught"): "alive filters that are off by one, and are called biased",
    }
    rows = [(what, out_of(*tally.share(*key))) for key, what in words.items()]
    return table(("what", "measured"), rows)


FIGURES = {
    "checks": of_checks,
    "checks-drawn": lambda: f"{stored(CHECKS).share('right', 'rejected', 'drawn')[1]:,}",
    "calibration": summary,
    "calibration-seldom": seldom_decided,
    "calibration-missed": sometimes_missed,
    "check-false-alarms": lambda: out_of(*stored(CHECKS).share("right", "rejected")),
    "check-caught": lambda: out_of(*stored(CHECKS).share("wrong", "fails")),
}
