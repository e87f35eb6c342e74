"""Checking one filter in the calling process, as a test suite does."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from os import PathLike
from typing import Any

from ratestudy.arrays import with_default_errstate
from ratestudy.assess.accuracy import is_refused, reference_row
from ratestudy.assess.causes import causes_of
from ratestudy.assess.claims import awaiting_second_looks, converges
from ratestudy.assess.findings import CONSISTENT, CONTRADICTED
from ratestudy.assess.judging import Ruling, judge
from ratestudy.assess.looks import level_at, next_study
from ratestudy.assess.samples import Sample, load_samples
from ratestudy.errors import RatestudyError, ToleranceError
from ratestudy.execution.in_process import Probes, add_missing_runs
from ratestudy.execution.second_looks import SecondLookTask
from ratestudy.execution.targets import KeptTargets
from ratestudy.model.model import Model
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.reference.cache import unchanging
from ratestudy.reference.choice import with_offer
from ratestudy.report.check import Check
from ratestudy.report.reference import on_reference
from ratestudy.storage.cases import Case, stored_looks
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import HeldRows
from ratestudy.study.checks import CheckSettings, first_study, made_ready
from ratestudy.study.schema import Setup, Study

AnyModel = Model | StateSpaceModel | Setup | str | PathLike[str]
_PARTICLES = (256, 1024, 4096)


@with_default_errstate
def check_filter(
    method: Any,
    model: AnyModel,
    *,
    particles: Sequence[int] = _PARTICLES,
    paths: int = 32,
    replicates: int = 4,
    tolerance: float = 0.01,
    max_particles: int = 65536,
    seed: int = 0,
    reference: str | Callable[..., Any] = "auto",
    epsilon: float | str | None = None,
    progress: bool = False,
) -> Check:
    """Test a filter against a reference, on data that are simulated from the model.

    It runs in this process, and adds data sets or particles until it can decide. A right filter is
    contradicted less than once in 1,000 checks. The same seed gives the same answer.

    Parameters
    ----------
    method : function, or anything else that `sweep.methods` takes
        A function is called as `f(observations, particles, rng)`, and with `model` too if it has
        such a parameter. It returns its means, its log-likelihood, that pair, or a mapping with
        any of `mean`, `std` and `log_likelihood`.
    model : Model, StateSpaceModel, Study, a template's name, or the path of a study file
        If the study has a `record`, all `paths` × `replicates` runs are on that.
    particles : sequence of int, default (256, 1024, 4096)
        The sizes to start with. The default is scaled down to fit `max_particles`.
    paths : int, default 32
        The data sets to start with. It may go on to four times as many.
    replicates : int, default 4
        Runs on each data set at each size.
    tolerance : float, default 0.01
        The bias in the mean that a pass must exclude, in posterior standard deviations, over all
        steps together. A smaller bias still fails the filter if it is proved to last. One that
        falls with n, as a regularised filter's does, passes below this in any output.
    max_particles : int, default 65536
        Where it stops, as inconclusive if need be. No run of the filter has more.
    seed : int, default 0
    reference : {"auto", "grid", "kalman", "particles"} or function
        "auto" takes the exact filter of a Model, and "particles" for a StateSpaceModel: runs of a
        bootstrap filter with 16 times the largest n. A function is your own exact filter. It takes
        the observations, and returns a mapping with `mean` and `std`, or `log_likelihood`, or all.
    epsilon : float, optional
        For a model in continuous time, the time between observations. By default it is the largest
        in the model's study, or else a sixteenth of the horizon.
    progress : bool, default False
        Say on standard error what each look runs.

    Returns
    -------
    Check

    Raises
    ------
    InputError
        If an argument is wrong, or if the filter raises or returns what it should not.
    ToleranceError
        If the reference cannot be made accurate enough.

    Examples
    --------
    >>> ratestudy.check_filter("adaptive", "volatility").verdict
    'consistent'
    """
    __tracebackhide__ = True
    if particles is _PARTICLES and isinstance(max_particles, int) and max_particles < particles[-1]:
        particles = [max(n * max_particles // particles[-1], 1) for n in particles]
    try:
        settings = CheckSettings.of(
            particles=particles,
            paths=paths,
            replicates=replicates,
            tolerance=tolerance,
            max_particles=max_particles,
            seed=seed,
            reference=reference,
            epsilon=epsilon,
        )
        study = _first_study(method, model, settings)
        with unchanging(study.model):
            ruling = _last_ruling(study, settings, progress)
            causes = causes_of(ruling, Probes(ruling.sample.study), _Runs.fresh_sample_of)
            return Check(ruling, list(causes))
    except RatestudyError as error:
        # The message says all, and any cause has the user's own frames. Ours would only bury it.
        raise error.with_traceback(None) from error.__cause__


def assert_converges(method: Any, model: AnyModel, **options: Any) -> Check:
    """Raise AssertionError, with a table and what it means, unless a filter passes its check.

    Parameters
    ----------
    method, model, options
        As for `check_filter`.

    Returns
    -------
    Check

    Examples
    --------
    >>> def test_adaptive():
    ...     ratestudy.assert_converges("adaptive", "volatility")
    """
    __tracebackhide__ = True
    check = check_filter(method, model, **options)
    if check.verdict != CONSISTENT:
        raise AssertionError(str(check))
    return check


def _first_study(method: Any, model: AnyModel, settings: CheckSettings) -> Study:
    study = first_study(method, model, settings)
    if study.sweep.record:
        from ratestudy.records.record import with_record  # which needs pandas

        study = with_record(study)
    return made_ready(study)


def _last_ruling(study: Study, settings: CheckSettings, progress: bool) -> Ruling:
    """Run and judge ever larger studies, each of which keeps the runs of those before."""
    runs = _Runs()
    for look in count():
        if progress:
            sizes = ", ".join(f"{n:,}" for n in study.sweep.particles)
            units = "runs" if study.sweep.record else "data sets"
            print(f"Look {look + 1}: {study.sweep.paths} {units}, n = {sizes}.", file=sys.stderr)
        claim = converges(level_at(look), settings.tolerance)
        sample = runs.sample_of(study)
        if is_refused(sample):
            refusal = on_reference(study, [reference_row(sample)])
            raise ToleranceError(f"{refusal} Start from more `particles`, or try an easier model.")
        if cases := awaiting_second_looks(sample, claim):
            sample = runs.with_second_looks(sample, cases, settings.max_particles)
        ruling = judge(claim, sample)
        if (larger := next_study(ruling, settings)) is None:
            break
        study = larger
    # The tolerance is what a pass needs. After a failure it would only obscure the right outputs.
    if ruling.verdict == CONTRADICTED:
        return judge(converges(level_at(look)), sample)
    return ruling


class _Runs:
    """The runs of a check, which are kept in memory."""

    def __init__(self) -> None:
        self._rows = HeldRows()
        self._targets = KeptTargets()

    @classmethod
    def fresh_sample_of(cls, study: Study) -> Sample:
        return cls().sample_of(study)

    def sample_of(self, study: Study) -> Sample:
        """Make those of a study's runs that are missing, and return them all."""
        manifest = _manifest_of(study)
        try:
            add_missing_runs(manifest, self._rows, self._targets)
        except ToleranceError as error:  # only a solver raises it
            raise with_offer(error) from None
        (sample,), _ = load_samples(manifest, [self._rows])
        return sample

    def with_second_looks(self, sample: Sample, cases: list[Case], most_particles: int) -> Sample:
        manifest = _manifest_of(sample.study)
        (method,) = sample.study.sweep.entries
        task = SecondLookTask(
            method, sample.measure, tuple(cases), sample.note, most_particles, self._targets
        )
        outcome = task.run(manifest)
        self._rows.add(outcome.kind, outcome.shard)
        (looks,) = stored_looks(manifest, self._rows).values()
        return replace(sample, second_looks=tuple(looks))


def _manifest_of(study: Study) -> Manifest:
    manifest = Manifest.unstored(study)
    # A check is asked whether the filter is right, even one that declares a bias.
    manifest.methods = {k: v._replace(biased=False) for k, v in manifest.methods.items()}
    return manifest
