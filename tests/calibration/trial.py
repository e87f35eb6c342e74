"""Running a scenario, and scoring it against what is known."""

import math
import re

import numpy as np
import pandas as pd

import ratestudy as rs
from ratestudy.assess.bias import TOLERANCE
from ratestudy.measures.matern import SobolevWeight
from ratestudy.stats.bootstrap import Bootstrap
from ratestudy.stats.ladder import Ladder
from tests.calibration.scenarios import NO, YES
from tests.calibration.tally import Tally
from tests.support import fill

_LARGE = 8  # times the largest n, at which a floor or a bias is measured
_MOST_PARTICLES = 2**16, 2**12, 2**8  # by dimension, at which advised particles are checked
_MOST_ADVISED_WORK = 6  # times the study's own, for its advice to be followed


def changed(study, changes):
    """Return a study with some of its dotted keys changed."""
    tables = {"model": {}, "sweep": {}, "error": {}, "reference": {}}
    for key, value in changes.items():
        table, _, name = key.partition(".")
        if name:
            tables[table][name] = value
    sweep = study.sweep
    given = {name: getattr(sweep, name) for name in sweep.model_fields_set}
    if sweep.record:
        given |= {"record": sweep.record.observed, "replicates": given.pop("paths")}
        del given["epsilon"]
    return rs.Study(
        seed=changes.get("seed", study.seed),
        model=study.model.model_copy(update=tables["model"]),
        sweep=given | tables["sweep"],
        error=dict(study.error) | tables["error"],
        reference=dict(study.reference) | tables["reference"],
    )


def run(study, folder):
    fill(study, folder, overwrite=True)
    return rs.load_results(folder)


def score(scenario, folder, follows_advice=False):
    """Return the tally of a scenario. Its results are kept in `folder`, and used again."""
    tally = Tally()
    studies = [scenario.study]
    studies += [
        changed(studies[0], {"seed": studies[0].seed + k}) for k in range(1, scenario.repeats)
    ]
    found = [run(study, folder / str(k)) for k, study in enumerate(studies)]
    trial = Trial(scenario, folder, tally)
    for results in found:
        trial.score(results, is_first=results is found[0])
    if follows_advice:
        trial.follow_advice(found[0])
    if len(found) > 1:
        _cover_repeats(found, tally)
    return tally


class Trial:
    def __init__(self, scenario, folder, tally):
        self.scenario = scenario
        self.study = scenario.study
        self.folder = folder
        self.tally = tally

    def score(self, results, is_first):
        falsehoods = [*self._false_verdicts(results), *self._false_numbers(results)]
        falsehoods += _cover_exact(results, self.tally)
        if is_first and not self.scenario.is_template:
            falsehoods += self._false_needs(results)
        self.tally.count(("false finding", "studies"), falsehoods, "; ".join(falsehoods))

    def _false_verdicts(self, results):
        for row in results.verdicts.query("verdict != 'not-applicable'").itertuples():
            is_decided = row.verdict != "inconclusive"
            if row.reason != "not-measured":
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
            return self._lasting_bias < TOLERANCE
        if self._bias_at(max(sizes)) >= TOLERANCE:
            return False
        bias = self._bias_at(min(sizes))
        allowed = re.search(r"one above ([\d.]+)% in any one", row.sentence)
        if bias >= TOLERANCE:
            self.tally.count(("fading bias missed",), True)
        return bias < max(TOLERANCE, float(allowed[1]) / 100 if allowed else 0)

    def _false_numbers(self, results):
        """Yield what a finding says wrongly of the law, a floor or a bias."""
        law = self.scenario.law
        for row in results.verdicts.query("claim in ('converges', 'unbiased')").itertuples():
            told = [number for number in row.numbers if number["verdict"] == row.verdict]
            laws = {number["law"] for number in told if "law" in number}
            if laws == {"faster"} and law == "root-n":
                yield f"not faster: {row.sentence}"
            if ("floor" in laws and law != "floor") or (laws == {"slower"} and law == "floor"):
                yield f"the law is {law}: {row.sentence}"
            elif floors := [number for number in told if "floor" in number]:
                errors = self._at(self._far).errors.query("metric == @floors[0]['metric']")
                if not errors.rms.min() / 2 < floors[0]["floor"] < 2 * errors.rms.max():
                    yield f"the floor is {errors.rms.min():.2g}: {row.sentence}"
            for number in told if law == "floor" and self.scenario.truth["converges"] == NO else ():
                if "lasting_bias" in number and self._lasting_bias < number["lasting_bias"] / 2:
                    yield f"the bias is {self._lasting_bias:.2g}: {row.sentence}"

    def _check(self, name, changes):
        """Run another study of the same filter, on fresh paths."""
        sweep = {"sweep.batch": None, "sweep.allocation": "even", "sweep.lines": []}
        sweep |= {"seed": self.study.seed + 100, "sweep.paths": 24, "sweep.replicates": 2}
        sweep |= changes
        if self.study.sweep.record:
            sweep["sweep.replicates"] *= sweep.pop("sweep.paths")
            sweep.pop("sweep.epsilon", None)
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
        on_record = self.study.sweep.record is not None
        half = (rows.path if on_record else rows.replicate) % 2
        means = errors.groupby([half, rows.epsilon, rows.path * (not on_record)]).mean()
        products = (means.loc[0] * means.loc[1]).groupby(level=0).mean()
        return math.sqrt(max(products.max(axis=None), 0))

    def _false_needs(self, results):
        """Run half and twice the particles advised, between which the target should be met."""
        for need in results.needs.query("confirmed").itertuples():
            sizes = [max(round(need.particles / 2), 1), math.ceil(2 * need.particles)]
            if sizes[1] > _MOST_PARTICLES[self.study.model.d1 - 1]:
                continue
            changes = {"sweep.particles": sizes, "sweep.epsilon": need.epsilon, "sweep.paths": 64}
            errors = self._check("need", changes | {"error.metrics": [need.metric]}).errors
            norm = SobolevWeight(self.study.error.gamma, self.study.model.d1).total ** 0.5
            few, many = np.log(errors.rms.to_numpy() / norm / self.study.error.target)
            is_close = (few > 0 or sizes[0] == 1) and many < 0
            self.tally.count(("needs", "extrapolated" if need.extrapolated else "within"), is_close)
            # The law n^(-1/2) turns a factor of 2 in n into one of √2 in the error.
            if many > math.log(2) / 2 or (few < -math.log(2) / 2 and sizes[0] > 1):
                yield f"{need.particles:.0f} particles are off by more than a factor of 4"

    def follow_advice(self, results):
        """Follow the advice of each open verdict once, where that is affordable."""
        undecided = results.verdicts.query("verdict == 'inconclusive' and reason != 'not-measured'")
        for row in undecided[undecided.advice.map(bool)].itertuples():
            advised = changed(self.study, row.advice)
            if _work(advised) <= _MOST_ADVISED_WORK * _work(self.study):
                verdicts = run(advised, self.folder / f"advice {row.claim}").verdicts
                after = verdicts.set_index("claim").loc[row.claim]
                self.tally.count(("advice", row.reason), after.verdict != "inconclusive")


def _work(study):
    """Roughly, in steps of one particle. A run has a fixed cost too."""
    sweep = study.sweep
    runs = sweep.paths * sweep.replicates
    return runs * sum(
        sweep.batch_size(n) * (2e5 + n * study.model.horizon / epsilon)
        for epsilon, n in sweep.cells
    )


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


def _cover_repeats(found, tally):
    """Compare each study with its repeats.

    They are noisy too, so a study's gap from them is shrunk to the variance of its own error. This
    cannot see what is rarer than all of them together.
    """
    shrinking = math.sqrt(1 - 1 / len(found))
    squares = np.array([results.errors.rms**2 for results in found])
    for k, results in enumerate(found):
        errors = results.errors.assign(others=np.delete(squares, k, axis=0).mean(axis=0))
        for metric, cells in errors[np.isfinite(errors.others + errors.rms)].groupby("metric"):
            for row in cells.itertuples():
                truth = row.rms * (row.others**0.5 / row.rms) ** shrinking
                tally.cover(("cells", "studies", "repeats"), row, truth)
            values = cells.others.to_numpy()[None]
            one_path = Bootstrap(1, np.random.default_rng(0))
            ladder = Ladder(cells.epsilon.to_numpy(), cells.particles.to_numpy(), values, one_path)
            for fit in results.fits[results.fits.metric == metric].itertuples():
                if others := ladder.headline(fit.variable):
                    truth = fit.exponent + shrinking * (others.exponent.value - fit.exponent)
                    tally.cover(("exponents", "studies", "repeats"), fit, truth)
