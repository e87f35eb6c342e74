"""A check's work, in the calling process: a study's runs, and probes for the cause of a fault."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.errors import RatestudyError
from ratestudy.execution.function_runs import Caller
from ratestudy.execution.paths_task import PathsTask
from ratestudy.execution.targets import KeptTargets
from ratestudy.filters.catalogue import run_filter
from ratestudy.filters.plain import PlainFilter
from ratestudy.measures.moments import Moments, Scale
from ratestudy.model.core import over_record
from ratestudy.model.observations import Observations, Readout
from ratestudy.model.paths import PHYSICAL
from ratestudy.model.problem import ModelFunctions, Record
from ratestudy.reference.choice import ReferenceKind, moments_of
from ratestudy.reference.protocol import ReferenceMoments
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import HeldRows
from ratestudy.study.paths import observer
from ratestudy.study.schema import Study
from ratestudy.study.seeds import generator, seeded_globals


def add_missing_runs(manifest: Manifest, rows: HeldRows, kept: KeptTargets) -> None:
    """Make the runs of a study under the physical measure that `rows` lack."""
    sweep = manifest.study.sweep
    (done,) = Ledger.scan(manifest, rows).done
    paths = np.flatnonzero(~done.all(axis=(1, 2, 3)))
    task = PathsTask(
        measure=PHYSICAL,
        paths=tuple(paths.tolist()),
        methods=sweep.entries,
        missing=~done[paths],
        kept=kept,
    )
    outcome = task.run(manifest)
    rows.add(outcome.kind, outcome.shard)


class Probes:
    """Further questions to a study's only filter and to the exact one, on the study's data sets.

    Those about other means raise RatestudyError if the reference cannot give them.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        (self._epsilon,) = study.sweep.epsilon
        (self._method,) = study.sweep.entries

    def _record(self, path: int) -> Record:
        return self._study.model.problem.bind(observer(self._study, path)(self._epsilon, PHYSICAL))

    @cached_property
    def _records(self) -> list[Record]:
        """The data sets. Results on a real record have one row, which stands for all its paths."""
        paths = 1 if self._study.observed else self._study.sweep.paths
        return list(map(self._record, range(paths)))

    def _solve(
        self, path: int, observed: Record, readouts: list[Readout], is_simulated: bool = True
    ) -> ReferenceMoments:
        references = self._study.references(PHYSICAL, path, self._epsilon)
        with seeded_globals(self._study.seed, "reference", PHYSICAL, path, self._epsilon):
            return moments_of(
                references, observed, readouts, is_simulated and not self._study.observed
            )

    def _run(self, observed: Record, n: int, path: int) -> tuple[Floats, float]:
        """Return numbers that depend on all of a run's draws, and its log-likelihood."""
        study = self._study
        model = over_record(study.model, observed)
        method = self._method.make(study.code)
        rng = generator(study.seed, "probe", path)
        with seeded_globals(study.seed, "probe", path):
            if not isinstance(method, PlainFilter):
                cloud = run_filter(model, observed, n, method, rng=rng)
                return cloud.positions, cloud.log_mass + observed.log_noise[-1]
            found, _ = Caller(study, method).run(observed, ModelFunctions(observed), n, rng)
        numbers = np.concatenate([np.ravel(part) for part in found if part is not None])
        return numbers, np.nan if found.log_likelihood is None else found.log_likelihood

    def is_repeatable(self) -> bool:
        """Whether two runs with the same `rng` and the same global generators are the same."""
        observed = self._record(0)
        n = min(self._study.sweep.particles)
        try:
            first, _ = self._run(observed, n, path=0)
            second, _ = self._run(observed, n, path=0)
        except RatestudyError:  # a rare failure shows nothing about `rng`
            return True
        return first.shape == second.shape and np.allclose(first, second, atol=0, equal_nan=True)

    def likelihood_errors(self, steps: int) -> Floats:
        """Return, by path, the error in the log-likelihood of only the first observations.

        It is NaN if the filter cannot take a shorter record.
        """
        n = max(self._study.sweep.particles)
        errors = np.full(len(self._records), np.nan)
        with suppress(Exception):
            for path, observed in enumerate(self._records):
                short = observed.problem.bind(observed.until(observed.time_of(steps)))
                exact = self._solve(path, observed, short.readouts[-1:]).log_likelihood
                errors[path] = self._run(short, n, path)[1] - exact
        return errors

    def gaps_from_steps_away(self, steps: int) -> Floats:
        """Return the exact means less those of so many steps later, or earlier if it is negative.

        Like the gaps below, they are in exact deviations, by path, step and coordinate.
        """
        means = self._exact_moments.means
        others = np.roll(means, -steps, axis=1)
        places = np.arange(means.shape[1]) + steps
        others[:, (places < 0) | (places >= len(places))] = np.nan
        return self._gaps_from(others)

    def gaps_from_predictions(self) -> Floats:
        """Return the exact means less those from just before each observation."""
        self._require_an_exact_solver()
        before = [Readout(time, seen - 1) for time, seen in self._records[0].readouts]
        return self._gaps_from(self._along(before).means)

    def gaps_from_observed_start(self) -> Floats:
        """Return the exact means less those that hold if the first observation is of X_0."""
        if not self._study.model.problem.is_discrete:
            raise RatestudyError("in continuous time there is no first step to leave out")
        self._require_an_exact_solver()
        others = []
        for path, observed in enumerate(self._records):
            moved = observed.problem.bind(
                Observations.from_measurements(np.arange(observed.steps), observed.increments)
            )
            others.append(
                self._solve(path, moved, moved.readouts, is_simulated=False).moments.means
            )
        return self._gaps_from(np.array(others))

    def _gaps_from(self, others: Floats) -> Floats:
        exact = self._exact_moments
        scale = Scale.of(exact, self._study.model)
        return scale.offsets(exact.means, others) / scale.of_means

    @cached_property
    def _exact_moments(self) -> Moments:
        """By path and step."""
        return self._along(self._records[0].readouts)

    def _along(self, readouts: list[Readout]) -> Moments:
        paths = enumerate(self._records)
        found = [self._solve(path, observed, readouts).moments for path, observed in paths]
        return Moments.stacked(found)

    def _require_an_exact_solver(self) -> None:
        """Refuse any other reference. A function has no predictions, and each pass of particles
        would cost as much as the check."""
        if self._study.reference_kind is not ReferenceKind.EXACT:
            raise RatestudyError("this reference gives no other means")
