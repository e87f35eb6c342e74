"""Running a scenario, and scoring it against what is known."""

import math
import re

import numpy as np
import pandas as pd

import ratestudy as rs
from ratestudy.analysis.claims import BIAS_TOLERANCE
from ratestudy.report.answer import claims_told
from tests.calibration.scenarios import NO, YES, work_of
from tests.calibration.tally import Tally
from tests.support import run_here

_LARGE = 8  # times the largest n, at which a bias is measured
_MOST_ADVISED_WORK = 1.5e9  # particles × steps, for advice to be followed


def changed(study, changes):
    """Return a study with some of its dotted keys changed."""
    tables = {"model": {}, "sweep": {}, "error": {}, "reference": {}}
    for key, value in changes.items():
        table, _, name = key.partition(".")
        if name:
            tables[table][name] = value
    sweep = study.sweep
    given = {name: getattr(sweep, name) for name in sweep.model_fields_set}
    return rs.Study(
        seed=changes.get("seed", study.seed),
        model=study.model.model_copy(update=tables["model"]),
        sweep=given | tables["sweep"],
        error=dict(study.error) | tables["error"],
        reference=dict(study.reference) | tables["reference"],
    )


def run(study, folder):
    return run_here(study, folder, overwrite=True)


def score(scenario, folder, follows_advice=False):
    """Return the tally of a scenario. Its results are kept in `folder`, and used again."""
    tally = Tally()
    results = run(scenario.study, folder / "study")
    trial = Trial(scenario, folder, tally)
    trial.score(results)
    if follows_advice:
        trial.follow_advice(results)
    return tally


class Trial:
    def __init__(self, scenario, folder, tally):
        self.scenario = scenario
        self.study = scenario.study
        self.folder = folder
        self.tally = tally

    def score(self, results):
        falsehoods = [*self._false_verdicts(results), *_cover_exact(results, self.tally)]
        self.tally.count(("false finding", "studies"), falsehoods, "; ".join(falsehoods))

    def _false_verdicts(self, results):
        asked = [claim.name for claim in claims_told(results)]
        for row in results.verdicts.query("verdict != 'not-applicable'").itertuples():
            is_decided = row.verdict != "inconclusive"
            if row.claim in (*asked, "converges"):
                group = self.scenario.name if self.scenario.is_template else "drawn"
                note = f"{row.method}: {row.sentence}" * (
                    self.scenario.is_template and not is_decided
                )
                self.tally.count(("decided", group), is_decided, note)
            truth = self.scenario.truth.get(row.claim, YES)
            if not is_decided or truth is None:
                continue
            if row.claim == "unbiased" and row.verdict == truth == NO and self._bias_fades:
                self.tally.count(("fading bias missed",), False)
            if truth == NO and row.verdict == YES and self._is_within_scope(row):
                continue
            self.tally.count(("false verdict", row.claim), row.verdict != truth)
            if row.verdict != truth:
                yield f"{row.claim} is {row.verdict}: {row.sentence}"

    @property
    def _bias_fades(self):
        return self.scenario.truth.get("converges") != NO

    def _is_within_scope(self, row):
        """Whether a wrong filter's only fault is a bias that a consistent verdict does not deny.

        That is one under the tolerance, or one that falls with n and is within what the sentence
        allows a single cell. The second kind is counted on its own.
        """
        truth = self.scenario.truth
        if truth.get("unbiased") != NO or row.claim not in ("unbiased", "converges"):
            return False
        sizes = self.study.sweep.particles
        if not self._bias_fades:
            return self._lasting_bias < BIAS_TOLERANCE
        if self._bias_at(max(sizes)) >= BIAS_TOLERANCE:
            return False
        bias = self._bias_at(min(sizes))
        allowed = re.search(r"one above ([\d.]+)% in any one", row.sentence)
        if bias >= BIAS_TOLERANCE:
            self.tally.count(("fading bias missed",), True)
        return bias < max(BIAS_TOLERANCE, float(allowed[1]) / 100 if allowed else 0)

    def _check(self, name, changes):
        """Run another study of the same filter, on fresh paths."""
        sweep = {"sweep.batch": None, "sweep.allocation": "even", "sweep.lines": []}
        sweep |= {"seed": self.study.seed + 100, "sweep.paths": 24, "sweep.replicates": 2}
        sweep |= changes
        return run(changed(self.study, sweep), self.folder / name)

    @property
    def _far(self):
        return min(_LARGE * max(self.study.sweep.particles), 2**13)

    @property
    def _lasting_bias(self):
        return self._bias_at(self._far)

    def _at(self, size):
        """A study at one n, with enough runs to show a bias there."""
        runs = 2 * min(max(1024 // size, 1), 12)
        return self._check(f"n = {size}", {"sweep.particles": size, "sweep.replicates": runs})

    def _bias_at(self, size):
        """The RMS bias given Y on the worst test function, at the worst ε. It comes from the raw
        rows, by products of two halves of each path's runs, with none of the harness's statistics.
        """
        self._at(size)
        rows = pd.read_parquet(self.folder / f"n = {size}" / "rows/runs")
        waves = np.stack(rows.standard_errors)
        if np.isnan(waves).any():
            waves = np.stack(rows.normalised_wave_errors)
        errors = pd.DataFrame(np.c_[rows.mass_error, waves * (1 + rows.mass_error.values[:, None])])
        means = errors.groupby([rows.replicate % 2, rows.epsilon, rows.path]).mean()
        products = (means.loc[0] * means.loc[1]).groupby(level=0).mean()
        return math.sqrt(max(products.max(axis=None), 0))

    def follow_advice(self, results):
        """Follow the advice of each open verdict once, where that is affordable."""
        undecided = results.verdicts.query("verdict == 'inconclusive' and reason != 'not-measured'")
        for row in undecided[undecided.advice.map(bool)].itertuples():
            advised = changed(self.study, row.advice)
            if work_of(advised) <= _MOST_ADVISED_WORK:
                verdicts = run(advised, self.folder / f"advice {row.claim}").verdicts
                after = verdicts.set_index("claim").loc[row.claim]
                self.tally.count(("advice", row.reason), after.verdict != "inconclusive")


def _cover_exact(results, tally):
    """Compare the paper's filter with its exact errors. Return any exponent that is far off."""
    scaled = results.scaled.query("metric == 'final'")
    exact = scaled.set_index("epsilon").exact.dropna()
    errors = results.errors.query("metric == 'final' and epsilon in @exact.index")
    for row in errors.itertuples():
        tally.cover(("cells", "studies", "exact"), row, exact[row.epsilon] / row.particles**0.5)
    falsehoods = []
    for fit in results.fits.query("metric == 'final'").itertuples():
        if exact.empty or len(exact) < len(scaled):
            break
        truth = -0.5
        if fit.variable == "epsilon":
            rungs = exact[(exact.index >= fit.fitted_from) & (exact.index <= fit.fitted_to)]
            truth = np.polyfit(np.log(rungs.index), np.log(rungs), 1)[0]
        tally.cover(("exponents", "studies", "exact"), fit, truth)
        if not fit.flag and abs(fit.exponent - truth) > fit.high - fit.low:
            falsehoods.append(f"the exponent {fit.exponent:.3f} is far from {truth:.3f}")
    return falsehoods
