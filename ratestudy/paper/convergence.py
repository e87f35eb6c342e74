"""Whether a method's error falls like n^(-1/2), and what it does if not."""

from dataclasses import replace

import numpy as np

from ratestudy.arrays import Mask
from ratestudy.assess import doubts
from ratestudy.assess.bias import CERTAIN, SUSPECT, SignedErrors, known_bias
from ratestudy.assess.decay import FLAT, ROOT_N, Decay, Law
from ratestudy.assess.doubts import Doubt, Reason, Unavailable
from ratestudy.assess.flags import series_of
from ratestudy.assess.rules import (
    CONSISTENT,
    CONTRADICTED,
    INCONCLUSIVE,
    Finding,
    Within,
    at_most,
)
from ratestudy.assess.samples import Sample
from ratestudy.assess.series import Flag
from ratestudy.assess.tails import degenerate, saturated
from ratestudy.paper.exponents import Exponent, error_exponent, first_metric
from ratestudy.stats.ladder import PARTICLES, could_be_transient
from ratestudy.study.metrics import metric_named
from ratestudy.wording import percent, percent_above

_AT_ALL = Within(FLAT, -np.inf, FLAT, "an error that falls")


def every_metric(sample: Sample) -> list[Finding]:
    """Judge each declared metric. One of the user's own need only fall, at whatever rate."""
    if sample.facts.biased:
        return [known_bias(sample)]
    findings = []
    for metric in sample.metrics:
        rule = _AT_ALL if metric.is_own else at_most(ROOT_N)
        try:
            findings.append(in_particles(sample, rule, metric.name))
        except Unavailable as missing:
            findings.append(Finding.unmeasured(missing.doubt))
    return findings


def in_particles(sample: Sample, rule: Within, *metrics: str) -> Finding:
    """Judge the exponent of n, for the first of `metrics` that the study has.

    Until runs agree with each other, a right filter's error may fall at any rate. So only settled
    cells count against a claim.
    """
    metric = first_metric(sample, *metrics)
    exponent = error_exponent(sample, PARTICLES, metric)
    series = series_of(sample, metric_named(metric))
    decay = series.decay(sample.on_grid)
    if exponent.unsound or decay is None:
        doubt = exponent.unsound or exponent.wide(rule)
        return exponent.finding(rule).doubted(doubt)
    finding = _by_law(exponent, decay, rule)
    is_rare = series.known.get(Flag.RARE_RUNS, False) & sample.on_grid
    settled = sample.on_grid & ~saturated(sample)
    # Rare failures steepen a slope, and so cannot fake a slow one. Saturation flattens it.
    if finding.verdict == CONSISTENT and not is_rare.any():
        return finding
    if decay := series.decay(settled):
        exponent = replace(exponent, fit=decay.fit, cells=settled)
        finding = _by_law(exponent, decay, rule)
        if decay.law.is_slow or not (is_rare & settled).any():
            return finding
    elif _is_only_wide(finding) and not is_rare.any():
        return finding
    return finding.doubted(doubts.saturation_doubt(sample, sample.on_grid))


def _is_only_wide(finding: Finding) -> bool:
    """Whether more paths may decide it as it is, since its interval still reaches -1/2."""
    is_wide = finding.doubt is not None and finding.doubt.is_of_width
    return is_wide and finding.estimate.low <= ROOT_N


def _by_law(exponent: Exponent, decay: Decay, rule: Within) -> Finding:
    fit = decay.deciding
    label = exponent.label
    if len(fit.rungs) < len(exponent.sample.study.sweep.particles):
        label += f" from n = {fit.rungs[0]:g}"
    details: dict[str, object] = {"metric": exponent.metric, "law": str(decay.law)}
    details |= {"floor": decay.floor} if decay.law is Law.FLOOR and decay.floor else {}
    remark = decay.in_words and f"it {decay.in_words}"
    finding = Finding(CONSISTENT, label, fit.exponent, str(rule), None, remark, details)
    if rule is _AT_ALL and decay.law is not Law.FLOOR:
        falls = decay.last.exponent.high < FLAT
        return finding._replace(remark="").doubted(None if falls else exponent.wide(rule))
    if decay.law.is_slow:
        return finding._replace(verdict=CONTRADICTED)
    if decay.law is Law.TOO_EARLY:
        return finding.doubted(exponent.further("its slopes steepen, so it is too early to say"))
    if decay.law is Law.UNCLEAR:
        return finding.doubted(exponent.wide(rule))
    if rule.low <= fit.exponent.low:
        return finding
    # The claim is of an exact order, which a faster law does not have.
    if decay.law is Law.ROOT_N:
        return finding.doubted(exponent.drifting or exponent.wide(rule))
    if could_be_transient(decay.fit, ROOT_N, decay=-1):
        return finding.doubted(exponent.further("the slopes could still be on their way to that"))
    return finding._replace(verdict=CONTRADICTED)


def bias_vanishes(sample: Sample) -> list[Finding]:
    """Test that the bias falls with n. A floor shows there long before it shows in a slope."""
    sizes = sample.study.sweep.particles
    largest = sample.on_grid & (sample.particles == max(sizes))
    sound = sample.on_grid & ~np.isin(sample.epsilon, sample.epsilon[largest & degenerate(sample)])
    if sample.facts.biased or len(sizes) < 2 or not sound.any():
        return []
    is_normalised = all(metric.normalised for metric in sample.metrics)
    if not sample.waves(is_normalised):
        return []
    errors = SignedErrors.of(sample, is_normalised)
    rungs = [sound & (sample.epsilon == epsilon) for epsilon in np.unique(sample.epsilon[sound])]
    groups = [sound, *rungs] if len(rungs) > 1 else [sound]
    findings = [_at_largest_n(errors, cells, len(groups)) for cells in groups]
    for verdict in (CONTRADICTED, INCONCLUSIVE):
        if found := [finding for finding in findings if finding.verdict == verdict]:
            return found[:1]
    return [max(findings, key=lambda finding: finding.estimate.high)]  # which holds at every ε


def _at_largest_n(errors: SignedErrors, cells: Mask, tests: int) -> Finding:
    sample = errors.sample
    sizes = sample.study.sweep.particles
    most = max(sizes)
    last = errors.evidence(cells & (sample.particles == most))
    label = f"the bias given Y at the horizon and n = {most}, relative to the mass,"
    details = {"floor_below": last.size.high}
    finding = Finding(CONSISTENT, label, last.size, "no floor", details=details)
    if last.chance * tests >= SUSPECT:
        bound = percent_above(last.size.high)
        remark = f"noise can give as much, and a floor above {bound} is excluded"
        return finding._replace(remark=remark)
    unsettled = sample.particles[cells & saturated(sample)].max(initial=0)
    for fewer in sorted(sizes)[:-1]:
        first = errors.evidence(cells & (sample.particles == fewer))
        # Half way, on a log scale, between a bias that stays and one that falls like n^(-1/2).
        fall = (fewer / most) ** 0.25
        before = first.size if first.paired else first.least
        if (
            fewer > unsettled
            and last.chance * tests < CERTAIN
            and last.least.low > fall * before.high
        ):
            remark = f"since n = {fewer} it has fallen more slowly than n^(-1/4), if at all"
            details = {"lasting_bias": last.least.low}
            return Finding(CONTRADICTED, label, last.least, "no floor", None, remark, details)
        if last.size.high < fall * first.least.low:
            remark = f"it has fallen from {percent(first.least.value)} at n = {fewer}"
            return finding._replace(remark=remark)
    text = "it is too early to say whether that bias falls with n: use larger sweep.particles"
    return finding.doubted(Doubt(Reason.SMALL_N, text, doubts.sizes_from(sample.study, most)))
