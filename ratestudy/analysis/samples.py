"""Stored rows, reduced shard by shard to one value for each path and cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ratestudy.analysis.bootstrap import Bootstrap
from ratestudy.analysis.ladder import Ladder
from ratestudy.arrays import Floats, Mask
from ratestudy.model.observations import count_steps
from ratestudy.study.ledger import Ledger
from ratestudy.study.manifest import Manifest, MethodFacts
from ratestudy.study.schedule import Schedule
from ratestudy.study.schema import NORMALISED_METRICS, Study
from ratestudy.study.seeds import generator
from ratestudy.study.store import Store
from ratestudy.study.tasks import RHO_POWERS

MASS_POWERS = (2, 4)
BIAS_COLUMNS = ("mass_error", "cos_error", "sin_error")
_COUNTS = ("extinct", "particle_steps", "disturbed", "seconds")


@dataclass(frozen=True)
class Sample:
    """One method under one measure. `columns` holds means over the replicates, indexed by path,
    cell and slot. A slot is one of the times, lags or test functions of a metric that has many."""

    study: Study
    method: str
    measure: str
    facts: MethodFacts
    columns: dict[str, Floats]
    exact: dict[float, float]  # V under the reference measure, by ε
    complete: bool

    @property
    def paths(self) -> int:
        return len(self.columns["extinct"])

    @cached_property
    def epsilon(self) -> Floats:
        return np.array([cell.epsilon for cell in self.study.sweep.cells])

    @cached_property
    def particles(self) -> Floats:
        return np.array([cell.particles for cell in self.study.sweep.cells])

    @property
    def on_grid(self) -> Mask:
        """Cells of the full grid of ε and n, as against those only on a line."""
        return np.isin(self.particles, self.study.sweep.particles)

    @property
    def admissible(self) -> Mask:
        return np.sqrt(self.epsilon) * self.particles >= self.study.claims.xi * (1 - 1e-9)

    @cached_property
    def bootstrap(self) -> Bootstrap:
        return Bootstrap(self.paths, generator(self.study.seed, "bootstrap"))

    @cached_property
    def schedules(self) -> list[Schedule]:
        by_epsilon = {e: Schedule.of(self.study, e) for e in self.study.sweep.epsilon}
        return [by_epsilon[epsilon] for epsilon in self.epsilon]

    def column(self, name: str) -> Floats:
        return self.columns[name][..., 0]

    def ladder(self, values: Floats, power: float = 2.0) -> Ladder:
        return Ladder(self.epsilon, self.particles, values, self.bootstrap, power)

    def squared_errors(self, metric: str) -> Floats:
        """By path and cell. Of many slots, each cell takes the one with the largest mean.
        Increments are first divided by their factor in (12)."""
        values = self.columns[metric]
        if metric == "increment":
            values = values.copy()
            for c, schedule in enumerate(self.schedules):
                brackets = np.array([pair.bracket(self.epsilon[c]) for pair in schedule.increments])
                values[:, c, : len(brackets)] /= brackets**2
        worst = values.mean(axis=0).argmax(axis=1)
        return values[:, np.arange(len(worst)), worst]

    def reference_share(self, metric: str) -> Floats:
        """The RMS error of the reference as a share of the metric's, in each cell."""
        # Normalising can double a relative error.
        normalised = metric in NORMALISED_METRICS
        reference = (
            4 * self.column("reference_relative") if normalised else self.column("reference")
        )
        errors = self.squared_errors(metric).mean(axis=0)
        return np.sqrt(reference.mean(axis=0) / np.where(errors > 0, errors, np.inf))

    def disturbed_share(self) -> Floats:
        """By path and cell. Zero where a filter does not count its work."""
        return self.column("disturbed") / np.maximum(self.column("particle_steps"), 1e-300)

    def branchings(self) -> Floats:
        """How often a line of descent is disturbed over the whole horizon, in each cell."""
        steps = [count_steps(self.study.model.horizon, epsilon) for epsilon in self.epsilon]
        return self.disturbed_share().mean(axis=0) * steps


def load_samples(manifest: Manifest, store: Store) -> tuple[list[Sample], Ledger]:
    """Only paths on which every run is stored are used, so that all cells share their paths."""
    study, ledger, sums = manifest.study, Ledger(manifest), dict[str, Floats]()
    ledger.enter_exact(store)
    for _, table in store.tables("runs"):
        positions, indices = ledger.enter(table)
        if not len(positions):
            continue
        for name, values in _quantities(table, study):
            total = sums.setdefault(name, np.zeros((*ledger.done.shape[:4], 0)))
            if (more := values.shape[1] - total.shape[4]) > 0:
                total = sums[name] = np.pad(total, [(0, 0)] * 4 + [(0, more)])
            np.add.at(total[..., : values.shape[1]], tuple(indices.T[:4]), values[positions])
    for total in sums.values():
        total /= study.sweep.replicates
    exact = {epsilon: value for epsilon, (value, note) in ledger.exact.items() if not note}
    samples = []
    for j, method in enumerate(study.sweep.methods):
        for i, measure in enumerate(study.sweep.measures):
            whole = ledger.done[i, :, :, j].all(axis=(1, 2))
            if whole.any():
                kept = slice(None) if whole.all() else whole
                columns = {name: total[i, :, :, j][kept] for name, total in sums.items()}
                facts = manifest.methods[method]
                samples.append(
                    Sample(study, method, measure, facts, columns, exact, ledger.complete)
                )
    return samples, ledger


def _quantities(table: Any, study: Study) -> Iterator[tuple[str, Floats]]:
    """What is averaged, with a row for each run and a column for each slot."""

    def column(name: str) -> Floats:
        stored = table[name].combine_chunks()
        if not hasattr(stored, "offsets"):
            return stored.to_numpy(zero_copy_only=False).astype(float)[:, None]
        lengths = np.diff(stored.offsets.to_numpy())
        padded = np.zeros((len(lengths), lengths.max()))
        padded[np.arange(lengths.max()) < lengths[:, None]] = stored.flatten().to_numpy()
        return padded

    coarse = [name for m in study.error.metrics if (name := f"{m}-coarse") in table.column_names]
    rho = [f"rho_{r}" for r in RHO_POWERS]
    for name in (*study.error.metrics, *coarse, *_COUNTS, *BIAS_COLUMNS, *rho):
        yield name, column(name)
    with np.errstate(all="ignore"):
        mass, n = np.exp(column("log_exact_mass")), column("particles")
        derived = {f"mass_{r}": (mass * (1 + column("mass_error"))) ** r for r in MASS_POWERS}
        derived["reference_relative"] = column("reference_error") ** 2
        derived["reference"] = (mass * column("reference_error")) ** 2
        derived["norm_over_exact"] = n * column("final") / column("exact_mse")
        derived["mass_over_exact"] = (
            n * (mass * column("mass_error")) ** 2 / column("exact_mass_variance")
        )
    yield from derived.items()
