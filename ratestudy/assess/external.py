"""Exponents of errors that were computed elsewhere, by the rules that a study's follow."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratestudy.arrays import Floats, Integers, Mask
from ratestudy.assess.series import FitRow, Flag, Flags, ScaledRow, Series, SlopeRow, flags_of_shape
from ratestudy.assess.tables import as_frame
from ratestudy.assess.tails import has_rare_failures
from ratestudy.measures.trace import LOG_LIKELIHOOD
from ratestudy.model.randomness import generator
from ratestudy.stats import convergence as rule
from ratestudy.stats.bootstrap import Bootstrap, CellBootstrap, padded
from ratestudy.stats.ladder import EPSILON, PARTICLES, Ladder, floor_in_step
from ratestudy.stats.outputs import ALL_TIMES, Output, Signed, Slowness
from ratestudy.stats.typical import (
    FEWEST_PATHS,
    log_errors_by_place,
    mean_of,
    path_slopes,
    typical_error,
)

METRIC, UNNAMED = "error", "filter"
_ENOUGH_WHOLE = 0.8  # the share of paths that must be in every cell, for the rest to be left out


class CellRow(NamedTuple):
    """The columns of a study's errors.csv that need no model."""

    metric: str
    epsilon: float
    particles: int
    rms: float
    low: float
    high: float
    paths: int
    runs: int
    flag: Flags
    typical: float
    typical_low: float
    typical_high: float


COLUMNS = {
    "errors": CellRow._fields,
    "fits": FitRow._fields,
    "slopes": SlopeRow._fields,
    "scaled": ScaledRow._fields,
}


class Notice(Enum):
    """What a table's reader is warned of."""

    ALIKE_NAMES = auto()
    PATHS_LEFT_OUT = auto()
    PATHS_NOT_SHARED = auto()
    ZERO_CELL = auto()
    NEVER_VARIES = auto()
    BIAS = auto()
    FLOOR_IN_SIZE = auto()
    SLOW = auto()
    FLOOR_IN_STEP = auto()


class Noticed(NamedTuple):
    notice: Notice
    facts: dict[str, Any]


def fit_table(table: pd.DataFrame, seed: int) -> tuple[dict[str, pd.DataFrame], list[Noticed]]:
    """Return the tables by name, and what to warn of. `table` has a row for each run and metric."""
    has_paths = "path" in table
    defaults = {"method": UNNAMED, "path": np.arange(len(table)), EPSILON: 1.0, PARTICLES: 1.0}
    defaults["metric"] = METRIC
    absent = [name for name in (EPSILON, PARTICLES) if name not in table]
    table = table.assign(**{name: value for name, value in defaults.items() if name not in table})
    rows: dict[str, list[tuple[str, str, Any]]] = {name: [] for name in COLUMNS}
    noticed = list(_alike_names(table.method))
    for (method, metric), runs in table.groupby(["method", "metric"], sort=False):
        fitted = _Fitted(runs, has_paths, generator(seed, "bootstrap"))
        for name, found in fitted.tables().items():
            rows[name] += [(method, "", row) for row in found]
        subject = {"method": method, "metric": metric}
        noticed += [Noticed(notice, subject | facts) for notice, facts in fitted.noticed]
    frames = {name: as_frame(columns, rows[name]) for name, columns in COLUMNS.items()}
    for frame in frames.values():
        frame[[name for name in absent if name in frame]] = math.nan
    return frames, noticed


def _alike_names(methods: pd.Series) -> Iterator[Noticed]:
    names = methods.drop_duplicates()
    for _, alike in names.groupby(names.str.casefold().str.strip(" .")):
        if len(alike) > 1:
            yield Noticed(Notice.ALIKE_NAMES, {"names": list(alike)})


class _Fitted:
    """One method's errors in one metric."""

    def __init__(self, runs: pd.DataFrame, has_paths: bool, rng: np.random.Generator) -> None:
        self.noticed: list[Noticed] = []
        self._metric = runs.metric.iloc[0]
        runs = runs.assign(
            cell=runs.groupby([-runs.epsilon, runs.particles]).ngroup(),
            path=pd.factorize(runs.path)[0],
        )
        shares_paths = False
        if has_paths:
            runs, shares_paths = self._on_shared_paths(runs)
        cells = runs.groupby("cell")
        self._counts = cells.size().to_numpy()
        by_path = (runs.error**2).groupby([runs.cell, runs.path]).mean()
        values = padded([means.to_numpy() for _, means in by_path.groupby(level=0)])
        bootstrap = Bootstrap(len(values), rng) if shares_paths else CellBootstrap(rng)
        epsilon, particles = cells[[EPSILON, PARTICLES]].first().to_numpy(float).T
        ladder = Ladder(epsilon, particles, values, bootstrap, precisions=self._counts * 1.0)

        self._errors = runs.error.to_numpy()
        units = _units(runs, shares_paths, rng.spawn(1)[0])
        self._shape = int(units.max()) + 1, len(epsilon)
        self._places = np.ravel_multi_index((units, runs.cell), self._shape)
        logs = log_errors_by_place(self._errors**2, self._places, math.prod(self._shape))
        medians = runs.error.abs().groupby(runs.cell).median().to_numpy()
        is_rare = has_rare_failures(ladder, medians) & (self._counts.min() >= FEWEST_PATHS)
        on_grid = np.ones(len(epsilon), dtype=bool)
        known = {Flag.RARE_RUNS: is_rare}
        self._series = Series(self._metric, ladder, logs.reshape(self._shape), on_grid, known)

    def _on_shared_paths(self, runs: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
        """Keep only the paths that are in every cell, if that is most of them."""
        is_whole = runs.groupby("path").cell.transform("nunique") == runs.cell.nunique()
        paths = runs.path.nunique()
        kept = runs.path[is_whole].nunique()
        if kept < _ENOUGH_WHOLE * paths:
            self._notice(Notice.PATHS_NOT_SHARED)
            return runs, False
        if kept < paths:
            self._notice(Notice.PATHS_LEFT_OUT, lacking=paths - kept, paths=paths)
        return runs[is_whole], True

    def _notice(self, notice: Notice, **facts: Any) -> None:
        self.noticed.append(Noticed(notice, facts))

    def tables(self) -> dict[str, list[Any]]:
        series = self._series
        ladder = series.ladder
        errors = []
        for c, root in enumerate(series.roots()):
            typical = typical_error(series.log_errors[:, c])
            cell = ladder.epsilon[c], int(ladder.particles[c])
            runs = int(self._counts[c])
            errors.append(
                CellRow(self._metric, *cell, *root[:3], root.paths, runs, root.flags, *typical)
            )
        fits = [row for row in map(self._fit, (EPSILON, PARTICLES)) if row]
        slopes, scaled = list(series.slopes()), list(series.scaled())
        return {"errors": errors, "fits": fits, "slopes": slopes, "scaled": scaled}

    def _fit(self, variable: str) -> FitRow | None:
        series = self._series
        cells = series.headline_cells(variable)
        has_floor = False
        if variable == PARTICLES:
            has_floor = self._has_floor_in_size()
        elif (clear := self._above_floor_in_step()) is not None:
            cells, has_floor = clear, True
        fit = series.ladder.where(cells).fit(variable)
        if fit and math.isfinite(fit.exponent.value):
            row = series.fit_row(variable, fit, cells)
            return row._replace(flag=row.flag + flags_of_shape(fit) + (Flag.FLOOR,) * has_floor)
        if np.ptp(getattr(series.ladder, variable)):
            self._notice(Notice.ZERO_CELL if fit else Notice.NEVER_VARIES, variable=variable)
        return None

    def _above_floor_in_step(self) -> Mask | None:
        """If the error at the largest n has a floor in the step, return its cells above that."""
        ladder = self._series.ladder
        cells = ladder.particles == ladder.particles.max()
        floor = floor_in_step(ladder.epsilon[cells], self._series.log_errors[:, cells])
        if floor is None:
            return None
        self._notice(Notice.FLOOR_IN_STEP, **floor._asdict())
        return cells & (ladder.epsilon >= floor.finest_clear)

    def _has_floor_in_size(self) -> bool:
        """Apply the rule of convergence at each ε, from the finest, and note the first fault."""
        ladder = self._series.ladder
        epsilons = np.unique(ladder.epsilon)
        for epsilon in epsilons:
            cells = ladder.epsilon == epsilon
            sizes = ladder.particles[cells]
            output = self._output(cells)
            if len(sizes) < 2:
                continue
            judgement = rule.judge(sizes, {METRIC: output})[METRIC]
            if judgement.chance >= rule.CONVICTS:
                continue
            # A bias that is proved is worth a warning, even if it is not shown to last.
            is_slow = judgement.outcome is rule.Outcome.CONVERGES_SLOWLY
            is_bias = not (is_slow or isinstance(judgement.fault, Slowness))
            size = (output.biases if is_bias else output.typical)[-1, ALL_TIMES]
            last = mean_of(path_slopes(output.log_errors[:, -2:], sizes[-2:]))
            notice = Notice.FLOOR_IN_SIZE if last.value > rule.FALLING else Notice.SLOW
            facts = {"size": size, "particles": int(sizes[-1]), "last": last}
            facts["epsilon"] = epsilon if len(epsilons) > 1 else None
            self._notice(Notice.BIAS if is_bias else notice, **facts)
            return is_bias or notice is Notice.FLOOR_IN_SIZE
        return False

    def _output(self, cells: Mask) -> Output:
        """Return these cells as the rule of convergence takes them.

        Errors that are all positive may be sizes, and so have no sign. Only estimates have units
        that we know.
        """
        logs = self._series.log_errors[:, cells]
        if self._metric != LOG_LIKELIHOOD and self._errors.min() >= 0:
            return Output(logs, None, rule.ROOT_N)

        def summed(values: Floats | None) -> Floats:
            sums = np.bincount(self._places, values, math.prod(self._shape))
            return sums.reshape(self._shape)[:, cells, None] * 1.0

        sums, squares = summed(self._errors)[..., None], summed(self._errors**2)[..., None]
        limits = {METRIC: math.inf, LOG_LIKELIHOOD: rule.PRECISE_LIKELIHOOD}
        most_scatter = limits.get(self._metric, rule.PRECISE_POSTERIOR)
        return Output(logs, Signed(sums, squares, summed(None)), rule.ROOT_N, most_scatter)


def _units(runs: pd.DataFrame, shares_paths: bool, rng: np.random.Generator) -> Integers:
    """Return the independent unit of each run, numbered from 0, so that every cell has them all.

    Cells that share no paths are independent, so their paths can be matched up at random.
    """
    if shares_paths:
        return pd.factorize(runs.path)[0]
    shuffled = pd.Series(rng.permutation(runs.path.max() + 1)[runs.path], index=runs.index)
    ranks = shuffled.groupby(runs.cell).rank(method="dense").astype(int) - 1
    return (ranks % (ranks.groupby(runs.cell).max().min() + 1)).to_numpy()
