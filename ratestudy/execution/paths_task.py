"""The filters' runs on a block of paths."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ratestudy.arrays import Mask
from ratestudy.execution.cloud_runs import Clouds
from ratestudy.execution.function_runs import Functions
from ratestudy.execution.outcome import Outcome
from ratestudy.execution.path_runs import PathRuns
from ratestudy.execution.targets import KeptTargets, targets_of
from ratestudy.execution.tasks import Task
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Block, Kind, encode
from ratestudy.study.methods import Method
from ratestudy.study.paths import observer


@dataclass(frozen=True)
class PathsTask(Task):
    """The runs still missing on some paths, under one measure."""

    measure: str
    paths: tuple[int, ...]
    methods: tuple[Method, ...]
    missing: Mask  # by path in the block, cell, method and replicate
    kept: KeptTargets | None = None  # where a check keeps its targets

    def __str__(self) -> str:
        return f"measure={self.measure}, path={','.join(map(str, self.paths))}"

    @property
    def is_check(self) -> bool:
        return self.kept is not None

    @property
    def wanted(self) -> list[Method]:
        return [self.methods[m] for m in np.flatnonzero(self.missing.any(axis=(0, 1, 3)))]

    def describe(self) -> str:
        return f"{self}, method={','.join(self.wanted)}"

    @property
    def sole_method(self) -> str | None:
        return self.wanted[0] if len(self.wanted) == 1 else None

    def by_method(self) -> list[Self]:
        parts = (self.without(set(self.methods) - {method}) for method in self.methods)
        return [part for part in parts if part]

    def without(self, methods: Collection[str]) -> Self | None:
        missing = self.missing & ~np.isin(self.methods, list(methods))[:, None]
        return replace(self, missing=missing) if missing.any() else None

    def run(self, manifest: Manifest) -> Outcome:
        study = manifest.study
        outcome = Outcome(raises=self.is_check)
        blocks = list[Block]()
        epsilons = np.array([cell.epsilon for cell in study.sweep.cells])
        clouds = Clouds(study, self.measure)
        functions = Functions(study)
        observers = [observer(study, path) for path in self.paths]
        for epsilon in study.sweep.epsilon:
            missing = self.missing & (epsilons == epsilon)[:, None, None]
            with outcome.attempt(f"{self}, epsilon={epsilon:g}"):
                paths = [
                    PathRuns(
                        manifest=manifest,
                        outcome=outcome,
                        measure=self.measure,
                        path=self.paths[p],
                        observed=study.model.problem.bind(observers[p](epsilon, self.measure)),
                        methods=self.methods,
                        missing=missing[p],
                        is_check=self.is_check,
                        in_numpy=self.in_numpy,
                    )
                    for p in np.flatnonzero(missing.any(axis=(1, 2, 3)))
                ]
                blocks += self._blocks(paths, clouds, functions) if paths else ()
        manifest.check_code()
        outcome.shard = encode(Kind.RUNS, blocks) if blocks else b""
        return outcome

    def _blocks(
        self, paths: list[PathRuns], clouds: Clouds, functions: Functions
    ) -> Iterator[Block]:
        """Yield the rows of some paths at one ε."""
        first = paths[0]
        is_function = np.array([first.manifest.methods[name].is_function for name in self.methods])
        has_clouds = any(runs.missing[:, ~is_function].any() for runs in paths)
        measurer = clouds.measurer(first.observed.epsilon) if has_clouds else None
        targets = targets_of(paths, measurer)
        for index, runs in enumerate(paths):
            if runs.outcome.hopeless:
                break
            of_clouds = replace(runs, missing=runs.missing & ~is_function[:, None])
            of_functions = replace(runs, missing=runs.missing & is_function[:, None])
            with runs.outcome.attempt(f"{runs}, the reference"):
                target_of = targets.on_path(index)
                if self.kept:
                    self.kept.keep(runs, target_of)
                if measurer and of_clouds.missing.any():
                    yield from clouds.blocks(of_clouds, target_of, measurer)
                if of_functions.missing.any():
                    yield from functions.blocks(of_functions, target_of)
