"""A study's second looks, as a task whose findings are stored."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from ratestudy.check.evidence import Case
from ratestudy.check.second_looks import FurtherRuns, more_particles, second_looks
from ratestudy.execution.outcome import Outcome
from ratestudy.execution.paths_task import measurer_for
from ratestudy.execution.tasks import Task
from ratestudy.filters.methods import Method
from ratestudy.reference.protocol import Targets
from ratestudy.storage.cases import key_of
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Block, Kind, encode
from ratestudy.study.paths import data_sets_on

_MOST_IN_A_STUDY = 2**20  # unless its own n is larger, so that a worker's memory still suffices


@dataclass(frozen=True)
class SecondLookTask(Task):
    """The second looks at one method's suspects under one measure."""

    method: Method
    measure: str
    cases: tuple[Case, ...]
    note: str  # why its runs can be read only at the horizon, if so

    def __str__(self) -> str:
        return f"second look, measure={self.measure}, method={self.method}"

    @property
    def sole_method(self) -> str:
        return self.method

    def without(self, methods: Collection[str]) -> Self | None:
        return None if self.method in methods else self

    def run(self, manifest: Manifest) -> Outcome:
        study = manifest.study
        outcome = Outcome(Kind.SECOND_LOOKS)
        sizes = sorted(study.sweep.particles)
        more = more_particles(sizes, _MOST_IN_A_STUDY)

        def runs_on(path: int, epsilon: float) -> FurtherRuns:
            data = data_sets_on(study, path)(epsilon, self.measure)
            plan = measurer_for(manifest, epsilon).plan
            targets = Targets(study.make_reference(), plan)
            runner = self.method.runner(study.code, in_numpy=self.in_numpy)
            replicates = [targets.of(data, number) for number in range(study.sweep.replicates)]
            plan = plan.at_horizon_only(self.note)
            return FurtherRuns(
                study.model, self.method, runner, data, replicates, plan, self.in_numpy
            )

        shared = {
            "measure": self.measure,
            "method": str(self.method),
            "fingerprint": manifest.fingerprints[f"{self.method}/{self.measure}"],
            "more_particles": more,
        }
        blocks = []
        with outcome.attempt(str(self), self.method):
            for case, look in second_looks(self.cases, sizes, more, runs_on):
                found = look._asdict() | {"result": str(look.result)}
                blocks.append(Block(1, shared | key_of(case, study) | found))
        manifest.check_code()
        outcome.shard = encode(Kind.SECOND_LOOKS, blocks) if blocks else b""
        return outcome
