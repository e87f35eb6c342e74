"""Whether a method's error falls like n^(-1/2), and where it levels off if it does not."""

import math

import numpy as np

from ratestudy.analysis.reduction import Signed
from ratestudy.analysis.samples import Sample
from ratestudy.arrays import Mask
from ratestudy.study.metrics import METRICS
from ratestudy.verdicts import doubts
from ratestudy.verdicts.bias import CERTAIN, SUSPECT, SignedErrors
from ratestudy.verdicts.doubts import Doubt, Reason, Unavailable, power_of_two
from ratestudy.verdicts.exponents import first_metric, in_particles, sound_rungs
from ratestudy.verdicts.rules import CONSISTENT, CONTRADICTED, Finding, at_most

_CLEAR_FLOOR = 3.0  # standard errors by which a floor must stand above zero to be quoted


def falls_with_n(sample: Sample) -> Finding:
    finding = in_particles(sample, at_most(-1 / 2), *METRICS)
    return finding._replace(remark=_floor(sample)) if finding.verdict == CONTRADICTED else finding


def _floor(sample: Sample) -> str:
    """Say where the error levels off, at the ε where that is clearest, or return "".

    The floor comes from mean square = floor² + V/n, through the two largest n.
    """
    metric = first_metric(sample, *METRICS)
    sound = sound_rungs(sample)
    squares = sample.squared_errors(metric)
    sizes = sorted(sample.study.sweep.particles)[-2:]
    best = _CLEAR_FLOOR
    words = ""
    for epsilon in np.unique(sample.epsilon[sound]):
        pair = squares[:, (sample.epsilon == epsilon) & np.isin(sample.particles, sizes)]
        floors = pair @ (np.array([-1, 1]) * sizes) / (sizes[1] - sizes[0])
        score = floors.mean() / (floors.std() / math.sqrt(len(floors)) or 1e-300)
        if score > best:
            level = math.sqrt(floors.mean())
            at = power_of_two(epsilon)
            best = score
            words = f"the error levels off at a floor of about {level:.2g}, at ε = {at}"
    return words


def bias_vanishes(sample: Sample) -> Finding:
    """Test that the bias falls with n. A floor shows there long before it shows in a slope."""
    sizes = sample.study.sweep.particles
    sound = sound_rungs(sample)
    if len(sizes) < 2 or not sound.any():
        raise Unavailable(doubts.too_few_points(sample.study, "particles"))
    if not METRICS[first_metric(sample, *METRICS)].normalised:
        errors = SignedErrors.unnormalised(sample)
    elif sample.has_waves:
        errors = SignedErrors.of(sample, Signed.NORMALISED_WAVES)
    else:
        raise Unavailable(Doubt(Reason.OLD_ROWS, "rows of format 1 lack normalised_wave_errors"))
    rungs = [sound & (sample.epsilon == epsilon) for epsilon in np.unique(sample.epsilon[sound])]
    groups = [sound, *rungs] if len(rungs) > 1 else [sound]
    findings = [_at_largest_n(errors, cells, len(groups)) for cells in groups]
    floors = [finding for finding in findings if finding.verdict == CONTRADICTED]
    return (floors or [finding for finding in findings if finding.doubt] or findings)[0]


def _at_largest_n(errors: SignedErrors, cells: Mask, tests: int) -> Finding:
    sample = errors.sample
    fewest, most = min(sample.study.sweep.particles), max(sample.study.sweep.particles)
    first, last = (errors.evidence(cells & (sample.particles == n)) for n in (fewest, most))
    label = f"the bias given Y at n = {most}, relative to the mass,"
    finding = Finding(CONSISTENT, label, last.size, "no floor")
    if last.chance * tests >= SUSPECT:
        return finding._replace(remark=f"a floor above {last.size.high:.1%} is excluded")
    # Half way, on a log scale, between a bias that stays and one that falls like n^(-1/2).
    fall = (fewest / most) ** 0.25
    before = first.size if first.paired else first.least
    if last.chance * tests < CERTAIN and last.least.low > fall * before.high:
        remark = f"it is no smaller than {fall:.2g} times that at n = {fewest}, so it is the floor"
        return Finding(CONTRADICTED, label, last.least, "no floor", remark=remark)
    if last.size.high < fall * first.least.low:
        return finding._replace(
            remark=f"it has fallen from {first.least.value:.1%} at n = {fewest}"
        )
    text = "whether that bias falls with n is not yet clear: use larger sweep.particles"
    return finding.doubted(Doubt(Reason.SMALL_N, text, doubts.sizes_from(most)))
