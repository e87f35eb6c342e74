"""Whether a method is unbiased and converges, in one sentence that states its own scope."""

from typing import Any

import pandas as pd

from ratestudy.assess.decay import Law, in_words
from ratestudy.assess.doubts import Reason
from ratestudy.assess.outline import Outline
from ratestudy.assess.rules import CONSISTENT, CONTRADICTED, NOT_APPLICABLE, PRECEDENCE
from ratestudy.assess.wording import error_name
from ratestudy.study.metrics import metric_named
from ratestudy.study.schedule import Reading
from ratestudy.wording import percent, percent_above

Numbers = list[dict[str, Any]]
_HORIZON = "at the horizon"
_TOO_EARLY = (Reason.SMALL_N, Reason.DEGENERATE, Reason.DRIFT, Reason.HEAVY_TAILS)


def in_common(verdicts: pd.Series) -> str:
    """Return a claim's verdict over all varied values. One that contradicts it is enough."""
    return next(verdict for verdict in PRECEDENCE if verdict in set(verdicts))


def on_soundness(outline: Outline, method: str, verdicts: pd.DataFrame) -> str:
    """`verdicts` are those of the method under one measure, at every varied value."""
    unbiased, converges = (verdicts[verdicts.claim == claim] for claim in ("unbiased", "converges"))
    if outline.methods[method].biased:
        return _on_known_bias(outline, method, _numbers(converges))
    bias = {
        CONSISTENT: "shows no bias",
        CONTRADICTED: f"is biased {_HORIZON}",
        NOT_APPLICABLE: "returns a normalised cloud, for which bias is not judged,",
    }.get(in_common(unbiased.verdict), "is not yet shown to be unbiased,")
    verdict = in_common(converges.verdict)
    deciding = converges[converges.verdict == verdict]
    if verdict == CONSISTENT:
        convergence = _converging(_numbers(deciding))
    elif verdict == CONTRADICTED:
        convergence = _failing([n for n in _numbers(deciding) if n["verdict"] == CONTRADICTED])
    elif deciding.reason.isin(_TOO_EARLY).any():
        convergence = "is not yet shown to converge: at these n it is too early to say"
    else:
        convergence = "is not yet shown to converge"
    where = ""
    if outline.varied and verdicts.varied.notna().any():
        is_alike = max(unbiased.verdict.nunique(), converges.verdict.nunique()) == 1
        where = f"At {'every' if is_alike else 'the worst'} value of {outline.varied}, "
    if verdict == CONSISTENT:
        place = "there" if _HORIZON in convergence else _HORIZON
        convergence += _excluded(place, bias=unbiased, floor=converges)
    else:
        bias += _excluded(_HORIZON, bias=unbiased)
    return f"{where}{method} {bias} and {convergence}."


def _numbers(verdicts: pd.DataFrame) -> Numbers:
    return [number for numbers in verdicts.numbers for number in numbers]


def _values(numbers: Numbers, key: str) -> list[Any]:
    return [number[key] for number in numbers if number.get(key) is not None]


def _converging(numbers: Numbers) -> str:
    readings = {metric_named(metric).reads for metric in _values(numbers, "metric")}
    times = "at every time that was read" if Reading.TIME_GRID in readings else _HORIZON
    laws = set(_values(numbers, "law"))
    speed = ", faster than n^(-1/2) over these n" if laws == {Law.FASTER} else ""
    return f"converges to the exact filter {times}{speed}"


def _failing(numbers: Numbers) -> str:
    """Tell the plainest fault: a floor, or else a lasting bias, or else a slow law."""
    opening = "does not converge like n^(-1/2)"
    slow = sorted((n for n in numbers if "law" in n), key=lambda n: n["law"] != Law.FLOOR)
    biases = _values(numbers, "lasting_bias")
    if slow and (slow[0]["law"] == Law.FLOOR or not biases):
        words = in_words(Law(slow[0]["law"]), slow[0].get("floor"))
        return f"{opening}: its {error_name(slow[0]['metric'])} {words}"
    if biases:
        size = percent(max(biases))
        return f"{opening}: at the horizon it keeps a bias of {size} or more at the largest n"
    return opening


def _excluded(place: str, **by_fault: pd.DataFrame) -> str:
    parts = []
    for what, verdicts in by_fault.items():
        bounds = _values(_numbers(verdicts), f"{what}_below")
        if bounds and in_common(verdicts.verdict) == CONSISTENT:
            parts.append(f"a {what} above {percent_above(max(bounds))}")
    return f" ({place}, the largest n excludes {' and '.join(parts)})" if parts else ""


def _on_known_bias(outline: Outline, method: str, numbers: Numbers) -> str:
    opening = f"{method} has a known bias, so more particles help only up to a point"
    seen = _values(numbers, "known_bias")
    bounds = _values(numbers, "bias_below")
    if not (seen or bounds):
        return f"{opening}."
    if not seen:
        return f"{opening}: at the horizon it is below {percent_above(max(bounds))}."
    size = percent(max(seen))
    if len(numbers) > 1:
        return (
            f"{opening}: at the horizon it is about {size} at the worst value of {outline.varied}."
        )
    return f"{opening}: at the horizon it is about {size}."
