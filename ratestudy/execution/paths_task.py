"""The filters' runs on a block of paths."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.execution.cloud_runs import Clouds
from ratestudy.execution.function_runs import Functions
from ratestudy.execution.outcome import Outcome
from ratestudy.execution.path_runs import PathRuns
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
    replicate_seconds: Floats  # by cell and method
    reference_seconds: float  # for one path
    is_check: bool = False  # see PathRuns

    def __str__(self) -> str:
        return f"measure={self.measure}, path={','.join(map(str, self.paths))}"

    @property
    def seconds(self) -> float:
        runs = (self.missing.sum(axis=(0, 3)) * self.replicate_seconds).sum()
        return float(runs + len(self.paths) * self.reference_seconds)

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
        is_function = np.array([manifest.methods[name].is_function for name in self.methods])
        with_clouds = [name for name in self.methods if not manifest.methods[name].is_function]
        runners: list[tuple[Clouds | Functions, Mask]] = [
            (Clouds(study, self.measure, with_clouds), ~is_function),
            (Functions(study), is_function),
        ]
        observers = [observer(study, path) for path in self.paths]
        for epsilon in study.sweep.epsilon:
            missing = self.missing & (epsilons == epsilon)[:, None, None]
            with outcome.attempt(f"{self}, epsilon={epsilon:g}", self.seconds):
                paths = [
                    PathRuns(
                        manifest=manifest,
                        outcome=outcome,
                        measure=self.measure,
                        path=self.paths[p],
                        observed=observers[p](epsilon, self.measure),
                        methods=self.methods,
                        missing=missing[p],
                        replicate_seconds=self.replicate_seconds,
                        is_check=self.is_check,
                    )
                    for p in np.flatnonzero(missing.any(axis=(1, 2, 3)))
                ]
                for runner, is_its in runners:
                    own = (replace(runs, missing=runs.missing & is_its[:, None]) for runs in paths)
                    if wanted := [runs for runs in own if runs.missing.any()]:
                        blocks += runner.blocks(wanted, self.seconds)
        manifest.check_code()
        outcome.shard = encode(Kind.RUNS, blocks) if blocks else b""
        return outcome
