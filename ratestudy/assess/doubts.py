"""Why a verdict is inconclusive, and the change to the study that removes the reason."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from typing import Any

import numpy as np

from ratestudy.arrays import Mask
from ratestudy.assess.samples import Sample
from ratestudy.assess.tails import (
    LITTLE_SCATTER,
    MOST_SCATTER,
    degenerate,
    has_heavy_masses,
    inflation_of,
    saturated,
    saturation,
    scatter,
)
from ratestudy.stats.bootstrap import FEWEST_PATHS
from ratestudy.stats.ladder import FEWEST_RUNGS
from ratestudy.study.schema import LARGEST_BATCH, MOST_PATHS, Study

ADVISED_PATHS = 4 * FEWEST_PATHS
_AMPLE_EFFECTIVE_PATHS = 60  # what the advice aims at, since the count is itself an estimate
# Half-widths from the truth to the limit, at which an interval decides nine times in ten.
_CLEARANCE = 1.65


class Reason(StrEnum):
    PARTIAL = "partial"
    FEW_PATHS = "few-paths"
    NOT_MEASURED = "not-measured"
    OLD_ROWS = "old-rows"
    FEW_EPSILONS = "few-epsilons"
    FEW_SIZES = "few-sizes"
    SMALL_N = "small-n"
    REFERENCE = "coarse-reference"
    COARSE = "coarse-ladder"
    EARLY = "before-onset"
    DRIFT = "drift"
    DEGENERATE = "degenerate"
    HEAVY_TAILS = "heavy-tails"
    UNPAIRED = "unpaired"
    WIDE = "wide"
    UNDECLARED = "undeclared"


_CAUSES_OF_WIDTH = (
    Reason.SMALL_N,
    Reason.DEGENERATE,
    Reason.HEAVY_TAILS,
    Reason.FEW_PATHS,
    Reason.COARSE,
)
# Which of two values advised for a key goes further.
_FURTHER: dict[str, Callable[[Any, Any], Any]] = {
    "sweep.paths": max,
    "sweep.replicates": max,
    "sweep.batch": max,
    "sweep.particles": partial(max, key=max),
    "sweep.epsilon": partial(min, key=min),
}


@dataclass(frozen=True)
class Doubt:
    reason: Reason
    text: str
    changes: Mapping[str, Any] = field(default_factory=dict, compare=False)  # by dotted key

    def __str__(self) -> str:
        settings = " and ".join(f"{key} = {_toml(value)}" for key, value in self.changes.items())
        return f"{self.text}, as with {settings}" if settings else self.text

    @property
    def is_of_width(self) -> bool:
        return self.reason is Reason.WIDE

    def along_with(self, others: Iterable["Doubt | None"]) -> "Doubt":
        """Add the advice of other doubts, so that following it leaves none of them."""
        advice = [self.changes]
        for other in filter(None, others):
            # Once its cause is gone, an interval is much narrower, and a tail much lighter.
            is_effect = other.is_of_width and self.reason in _CAUSES_OF_WIDTH
            if not (is_effect or other.reason is Reason.HEAVY_TAILS):
                advice.append(other.changes)
        return replace(self, changes=furthest(advice))


def furthest(advice: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Join pieces of advice. Where they differ on a key, take the value that goes further."""
    changes: dict[str, Any] = {}
    for piece in advice:
        for key, value in piece.items():
            if key not in changes:
                changes[key] = value
            elif key in _FURTHER:
                changes[key] = _FURTHER[key](changes[key], value)
    return changes


class Unavailable(Exception):
    """The study did not measure this."""

    def __init__(self, doubt: Doubt) -> None:
        super().__init__(str(doubt))
        self.doubt = doubt


def power_of_two(value: float) -> str:
    power = math.log2(value) if value > 0 else 0.0
    return f"2^{power:.0f}" if power == round(power) and power < -1 else f"{value:g}"


def _toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, float):
        text = power_of_two(value)
        return f'"{text}"' if "^" in text else repr(value)
    return f'"{value}"' if isinstance(value, str) else str(value)


def factor_for(half_width: float, room: float) -> float:
    """Return how many times the data should fit an interval into `room` on either side of the
    truth. It is NaN if that is not known."""
    return (_CLEARANCE * half_width / room) ** 2


def _enlarged(count: int, factor: float) -> int:
    """Multiply a count, and round up to three binary digits."""
    wanted = count * (min(max(factor, 1.5), 1e4) if math.isfinite(factor) else 4)
    unit = 2 ** max(math.floor(math.log2(wanted)) - 2, 0)
    return int(unit * math.ceil(wanted / unit))


def more_replicates(study: Study, text: str, factor: float) -> Doubt:
    changes = {"sweep.replicates": _enlarged(study.sweep.replicates, min(factor, 256))}
    return Doubt(Reason.WIDE, f"{text}: increase sweep.replicates", changes)


def more_paths(study: Study, factor: float) -> dict[str, Any]:
    """Advise `factor` times as many paths. Past the limit on those, advise more replicates."""
    sweep = study.sweep
    wanted = _enlarged(sweep.paths, factor)
    if wanted <= MOST_PATHS:
        return {"sweep.paths": wanted}
    replicates = math.ceil(sweep.replicates * wanted / MOST_PATHS)
    return {"sweep.paths": MOST_PATHS, "sweep.replicates": replicates}


def too_wide(study: Study, text: str, factor: float) -> Doubt:
    """Doubt a wide interval that needs `factor` times the data, or an unknown amount if NaN."""
    return Doubt(Reason.WIDE, f"{text}: increase sweep.paths", more_paths(study, factor))


def sizes_from(study: Study, smallest: float) -> dict[str, Any]:
    """Advise three sizes, and a batch that keeps as many runs at each."""
    n = 2 ** max(math.ceil(math.log2(smallest)), 0)
    sweep = study.sweep
    changes: dict[str, Any] = {"sweep.particles": [n, 4 * n, 16 * n]}
    if sweep.batch and n > min(sweep.particles):
        changes["sweep.batch"] = min(sweep.batch * n // min(sweep.particles), LARGEST_BATCH)
    return changes


def with_size(study: Study, n: float) -> dict[str, Any]:
    """Advise adding `n` particles to the ladder, unless it has so many already."""
    if max(study.sweep.particles) >= n:
        return {}
    return {"sweep.particles": [*study.sweep.particles, 2 ** math.ceil(math.log2(n))]}


def ladder_from(sample: Sample, coarsest: float) -> dict[str, Any]:
    """Three rungs, all of which a fit will use. The paper's filter needs √ε·n ≥ Ξ on them."""
    first = 2.0 ** math.floor(math.log2(min(max(coarsest, 1e-30), 1)))
    epsilons = [first, first / 4, first / 16]
    needed = sample.study.claims.xi / math.sqrt(epsilons[-1]) if sample.facts.follows_paper else 0
    return {"sweep.epsilon": epsilons} | with_size(sample.study, needed)


def too_few_paths() -> Doubt:
    text = "there are too few paths: increase sweep.paths"
    return Doubt(Reason.FEW_PATHS, text, {"sweep.paths": ADVISED_PATHS})


def too_few_points(study: Study, variable: str) -> Doubt:
    sweep = study.sweep
    if variable == "particles":
        largest = max(sweep.particles)
        more = [largest * 4 ** (k + 1) for k in range(max(FEWEST_RUNGS - len(sweep.particles), 1))]
        text = "the ladder has too few points: add larger sweep.particles"
        return Doubt(Reason.FEW_SIZES, text, {"sweep.particles": [*sweep.particles, *more]})
    finest = min(sweep.epsilon)
    finer = [finest / 4 ** (k + 1) for k in range(max(FEWEST_RUNGS - len(sweep.epsilon), 1))]
    text = "the ladder has too few points: add finer values to sweep.epsilon"
    return Doubt(Reason.FEW_EPSILONS, text, {"sweep.epsilon": [*sweep.epsilon, *finer]})


def too_few_particles(study: Study, level: float, name: str) -> Doubt:
    """Doubt a test that needs √ε·n ≥ `level` on the whole ladder, which it does not have."""
    text = f"too many cells have √ε·n below {name}: add larger sweep.particles"
    return Doubt(
        Reason.SMALL_N, text, with_size(study, level / math.sqrt(min(study.sweep.epsilon)))
    )


def not_measured(study: Study, metric: str) -> Doubt:
    changes = {"error.metrics": [*study.error.metrics, metric]}
    return Doubt(Reason.NOT_MEASURED, f'add "{metric}" to error.metrics', changes)


def no_boundary_line(study: Study) -> Doubt:
    lines = [line.model_dump() for line in study.sweep.lines]
    line = {"scale": max(study.claims.xi, 8.0), "power": 0.5}
    text = "add a line of power 0.5, on which √ε·n is at least Ξ, to sweep.lines"
    return Doubt(Reason.NOT_MEASURED, text, {"sweep.lines": [line, *lines]})


def heavy_tails_doubt(sample: Sample, normalised: bool = False) -> Doubt:
    text = "a few paths carry the mean square error"
    study = sample.study
    needed = (
        _AMPLE_EFFECTIVE_PATHS * inflation_of(sample)
        if has_heavy_masses(sample) and not normalised
        else 4 * sample.paths
    )
    if normalised or needed <= MOST_PATHS / 2:
        changes = more_paths(study, needed / sample.paths)
        return Doubt(Reason.HEAVY_TAILS, f"{text}: increase sweep.paths", changes)
    advice = (
        "no number of paths will do, so use a normalised metric, a shorter horizon or a weaker "
        "sensor"
    )
    return Doubt(Reason.HEAVY_TAILS, f"{text}: {advice}", {"error.metrics": ["normalised"]})


def saturation_doubt(sample: Sample, cells: Mask) -> Doubt:
    """Doubt a slope through `cells`, of which some are saturated or have rare failures."""
    is_largest = sample.particles == sample.particles[cells].max()
    if degenerate(sample)[cells & is_largest].all():
        return degenerate_doubt(
            sample, cells & is_largest & (sample.epsilon == sample.epsilon[cells].max())
        )
    unsettled = cells & saturated(sample)
    if not unsettled.any():
        text = "rare runs fail, and carry the mean square error: use larger sweep.particles"
        return Doubt(
            Reason.HEAVY_TAILS, text, sizes_from(sample.study, sample.particles[cells].max())
        )
    excess = np.clip(saturation(sample)[unsettled] / LITTLE_SCATTER, 1, 4)
    text = (
        "it is too early to say, since runs on one path scatter by a good part of the filter "
        "itself: use larger sweep.particles"
    )
    smallest = 2 * (sample.particles[unsettled] * excess**2).max()
    return Doubt(Reason.SMALL_N, text, sizes_from(sample.study, smallest))


def degenerate_doubt(sample: Sample, cells: Mask) -> Doubt:
    study = sample.study
    spread = scatter(sample)
    has_lone_runs = not sample.is_one_record and sample.runs[cells].max() == 1
    if has_lone_runs and len(study.sweep.particles) == 1:
        text = (
            "with one run on each path, degenerate weights look like bias: increase "
            "sweep.replicates"
        )
        return Doubt(Reason.UNPAIRED, text, {"sweep.replicates": 4})
    worst = np.flatnonzero(cells)[spread[cells].argmax()]
    text = (
        f"the weights are degenerate: where the error is largest, the masses of runs on one path "
        f"differ by a factor of about {math.exp(min(spread[worst], 50)):.2g}"
    )
    horizon = _shorter_horizon(study)
    if spread[worst] < 2 * MOST_SCATTER or sample.particles[worst] < 64 or horizon is None:
        changes = sizes_from(study, max(16 * sample.particles[worst], 64))
        return Doubt(Reason.DEGENERATE, f"{text}. Use larger sweep.particles", changes)
    # The particles needed grow exponentially with the horizon.
    changes = {"model.horizon": horizon} | sizes_from(study, 4 * sample.particles[worst])
    return Doubt(Reason.DEGENERATE, f"{text}. Use a shorter horizon and more particles", changes)


def _shorter_horizon(study: Study) -> float | None:
    """About an eighth, in whole steps of the coarsest ε. None if the study cannot be shortened."""
    if study.sweep.record or study.sweep.varies_horizon:
        return None
    coarsest = max(study.sweep.epsilon)
    steps = math.ceil(study.model.horizon / 8 / coarsest)
    horizon = float(f"{steps * coarsest:.12g}")  # so that three steps of 0.1 are advised as 0.3
    return horizon if horizon < study.model.horizon else None
