"""A few more runs, read all along the record, for the figure of the error against time.

They are apart from the study's own runs, since reading a cloud can change the draws that follow.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.execution.outcome import Outcome
from ratestudy.execution.paths_task import seeded
from ratestudy.execution.tasks import Task
from ratestudy.filters.protocol import Filter, asks_the_law, snapshots_of
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.marginals import marginal
from ratestudy.measures.standard import Standard
from ratestudy.model.model import precise_form
from ratestudy.model.observations import Observations, Readout
from ratestudy.reference.solver import solve_throughout
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Block, Kind, encode
from ratestudy.study.methods import Method
from ratestudy.study.paths import observer
from ratestudy.study.schema import Study
from ratestudy.study.seeds import generator

RUNS_ON_A_PATH = 2
_NO_VALUES = dict.fromkeys(("times", "error", "effective_size"), np.empty((1, 0)))


@dataclass(frozen=True)
class TimelineTask(Task):
    """A failure here is only noted: a filter may serve the metrics without serving other times."""

    paths: tuple[int, ...]
    methods: tuple[Method, ...]
    estimate: float  # seconds

    def __str__(self) -> str:
        return f"error over time, path={','.join(map(str, self.paths))}"

    @property
    def seconds(self) -> float:
        return self.estimate

    @property
    def sole_method(self) -> str | None:
        return self.methods[0] if len(self.methods) == 1 else None

    def by_method(self) -> list[Self]:
        return [replace(self, methods=(method,)) for method in self.methods]

    def without(self, methods: Collection[str]) -> Self | None:
        kept = tuple(method for method in self.methods if method not in methods)
        return replace(self, methods=kept) if kept else None

    def run(self, manifest: Manifest) -> Outcome:
        study = manifest.study
        outcome = Outcome(Kind.TIMELINE)
        cell = study.sweep.last_cell
        measure = study.sweep.measures[0]
        blocks = []
        reader = None
        for path in self.paths:
            observed = observer(study, path)(cell.epsilon, measure)
            if reader is None or reader.observed is not observed:
                reader = _Reader(study, observed)
            for method in self.methods:
                place = {"measure": measure, "path": path, "method": str(method)} | cell._asdict()
                place["time_points"] = study.error.time_points
                place["fingerprint"] = manifest.fingerprints[f"{method}/{measure}"]
                with outcome.attempt(f"{self}, method={method}", self.seconds, method):
                    blocks.append(Block(1, place | reader.columns(method, path)))
        manifest.check_code()
        outcome.shard = encode(Kind.TIMELINE, blocks) if blocks else b""
        return outcome


class _Reader:
    """One record, with its exact filter at evenly spread observations."""

    def __init__(self, study: Study, observed: Observations) -> None:
        self._study = study
        self.observed = observed
        places = np.linspace(0, observed.steps, study.error.time_points + 1)[1:]
        seen = np.unique(np.ceil(places - 1e-9).astype(int)).tolist()
        self._readouts = [Readout(observed.time_of(k), k) for k in seen]
        self._standards: list[Standard] = []

    def columns(self, method: Method, path: int) -> dict[str, Any]:
        study = self._study
        try:
            with seeded(study, method, "timeline", path, method):
                made = method.make(study.code)
                rng = generator(study.seed, "timeline", path, method)
                runs = [list(self._readings(made, rng)) for _ in range(RUNS_ON_A_PATH)]
        except Exception as error:
            return _NO_VALUES | {"note": str(error) or repr(error)}
        squares, sizes = np.mean(runs, axis=0).T
        times: Floats = np.array([readout.time for readout in self._readouts])
        values = {"times": times, "error": squares, "effective_size": sizes}
        return {name: row[None] for name, row in values.items()} | {"note": ""}

    def _readings(self, method: Filter, rng: np.random.Generator) -> Iterator[tuple[float, float]]:
        """Yield a run's squared error and its effective size, at each readout."""
        study = self._study
        precise, _ = precise_form(study.model, self.observed)
        if not self._standards:
            tolerance = study.reference.tolerance or study.needed_tolerance
            solver = study.reference.method
            exact = solve_throughout(study.model, precise, self._readouts, tolerance, solver)
            self._standards = [Standard(each, study.error.gamma) for each in exact]
        weighed = precise if asks_the_law(method) else self.observed
        particles = study.sweep.last_cell.particles
        snapshots = snapshots_of(method, study.model, weighed, particles, rng, self._readouts)
        for standard, snapshot in zip(self._standards, snapshots, strict=True):
            yield standard.squared_error_of_centre(snapshot.cloud), _effective_size(snapshot.cloud)


def _effective_size(cloud: AtomicMeasure) -> float:
    if cloud.extinct:
        return 0.0
    return max(marginal(cloud, j).effective_size for j in range(cloud.dimension))
