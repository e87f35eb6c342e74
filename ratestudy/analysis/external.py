"""The tables of errors that were computed elsewhere, by the rules that a study's follow."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ratestudy.analysis import caveats
from ratestudy.analysis.series import Row, Series, caveats_of_shape
from ratestudy.analysis.tables import as_frame
from ratestudy.arrays import Floats, Integers, Mask
from ratestudy.check.words import error_name
from ratestudy.measures.trace import LOG_LIKELIHOOD
from ratestudy.model.randomness import generator
from ratestudy.stats import convergence
from ratestudy.stats.bootstrap import Bootstrap, CellBootstrap, padded
from ratestudy.stats.ladder import EPSILON, PARTICLES, Ladder, floor_in_step
from ratestudy.stats.outputs import ALL_TIMES, Output, Signed, Slowness
from ratestudy.stats.typical import FEWEST_PATHS, log_errors_by_place, mean_of, path_slopes
from ratestudy.wording import figures, power_of

FITTED_TABLES = "errors", "fits", "slopes", "scaled"
_METRIC, _UNNAMED = "error", "filter"
_NEED_A_MODEL = ["extinct", "admissible", "reference_share", "median", "lost"]  # of errors.csv
_ENOUGH_WHOLE = 0.8  # the share of paths that must be in every cell, for the rest to be left out


def fitted_tables(runs: pd.DataFrame, seed: int) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return the tables by name, and the warnings. `runs` has a row for each run and metric."""
    has_paths = "path" in runs
    absent = [name for name in (EPSILON, PARTICLES) if name not in runs]
    defaults: Row = {"method": _UNNAMED, "metric": _METRIC, "path": np.arange(len(runs))}
    defaults |= dict.fromkeys(absent, 1)
    runs = runs.assign(**{name: value for name, value in defaults.items() if name not in runs})

    names = runs.method.drop_duplicates()
    warnings = [
        f"{' and '.join(alike)} are taken to be different methods."
        for _, alike in names.groupby(names.str.casefold().str.strip(" ."))
        if len(alike) > 1
    ]
    rows: dict[str, list[Row]] = {name: [] for name in FITTED_TABLES}
    for (method, _), own in runs.groupby(["method", "metric"], sort=False):
        fitted = _Fitted(own, has_paths, generator(seed, "bootstrap"))
        series = fitted.series
        found = fitted.errors(), fitted.fits(), series.slopes(), series.scaled()
        for name, table in zip(FITTED_TABLES, found, strict=True):
            rows[name] += (row | {"method": method, "measure": ""} for row in table)
        warnings += (f"{method}: {text}" for text in fitted.warnings)

    tables = {name: as_frame(name, rows[name]) for name in rows}
    tables["errors"] = tables["errors"].drop(columns=_NEED_A_MODEL)
    for table in tables.values():
        table[[name for name in absent if name in table]] = math.nan
    if doubted := [row["flag"] for row in rows["errors"] if row["flag"]]:
        flags = caveats.FLAG_SEPARATOR.join(dict.fromkeys(f for cell in doubted for f in cell))
        warnings.append(f"The RMS of {len(doubted)} cell(s) is in doubt: {flags}.")
    return tables, list(dict.fromkeys(warnings))


class _Fitted:
    """One method's errors in one metric."""

    def __init__(self, runs: pd.DataFrame, has_paths: bool, rng: np.random.Generator) -> None:
        self.warnings: list[str] = []
        runs = runs.assign(
            cell=runs.groupby([-runs.epsilon, runs.particles]).ngroup(),
            path=pd.factorize(runs.path)[0],
        )
        runs, shares_paths = self._on_shared_paths(runs) if has_paths else (runs, False)
        cells = runs.groupby("cell")
        self._counts = cells.size().to_numpy()
        by_path = (runs.error**2).groupby([runs.cell, runs.path]).mean()
        values = padded([means.to_numpy() for _, means in by_path.groupby(level=0)])
        bootstrap = Bootstrap(len(values), rng) if shares_paths else CellBootstrap(rng)
        epsilon = cells.epsilon.first().to_numpy(float)
        particles = cells.particles.first().to_numpy(int)
        ladder = Ladder(epsilon, particles, values, bootstrap, precisions=self._counts * 1.0)

        self._errors = runs.error.to_numpy()
        units = _units(runs, shares_paths, rng.spawn(1)[0])
        self._shape = int(units.max()) + 1, len(epsilon)
        self._places = np.ravel_multi_index((units, runs.cell), self._shape)
        logs = log_errors_by_place(self._errors**2, self._places, math.prod(self._shape))
        medians = runs.error.abs().groupby(runs.cell).median().to_numpy()
        is_rare = caveats.has_rare_failures(ladder, medians, self._counts)
        is_rare &= self._counts.min() >= FEWEST_PATHS
        self.series = Series(
            metric=runs.metric.iloc[0],
            ladder=ladder,
            log_errors=logs.reshape(self._shape),
            fitted=np.ones(len(epsilon), dtype=bool),
            marked={caveats.RARE_RUNS: is_rare},
        )

    def _on_shared_paths(self, runs: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
        """Keep only the paths that are in every cell, if that is most of them."""
        is_whole = runs.groupby("path").cell.transform("nunique") == runs.cell.nunique()
        paths = runs.path.nunique()
        kept = runs.path[is_whole].nunique()
        if kept < _ENOUGH_WHOLE * paths:
            self.warnings.append(
                "its cells do not share their paths, so each is resampled on its own. That widens "
                "the exponents' intervals."
            )
            return runs, False
        if kept < paths:
            self.warnings.append(f"{paths - kept} of {paths} paths lack a cell, and are left out.")
        return runs[is_whole], True

    def errors(self) -> Iterator[Row]:
        paths = (~np.isnan(self.series.ladder.values)).sum(axis=0)
        for c, row in enumerate(self.series.errors):
            yield row | {"paths": paths[c], "runs": self._counts[c]}

    def fits(self) -> Iterator[Row]:
        series = self.series
        for variable in (EPSILON, PARTICLES):
            clear = self._above_floor_in_step() if variable == EPSILON else None
            has_floor = clear is not None or (variable == PARTICLES and self._has_floor_in_size())
            cells = series.headline_cells(variable) if clear is None else clear
            fit = series.ladder.where(cells).fit(variable)
            if fit and math.isfinite(fit.exponent.value):
                further = caveats_of_shape(fit, variable) + [caveats.FLOOR] * has_floor
                yield series.fit_row(variable, fit, cells, further)
            elif np.ptp(getattr(series.ladder, variable)):
                cause = "it never varies while the other is fixed"
                cause = "a cell's errors are all 0" if fit else cause
                self.warnings.append(f"there is no exponent of {variable}, since {cause}.")

    def _above_floor_in_step(self) -> Mask | None:
        """If the error at the largest n has a floor in the step, return its cells above that."""
        ladder = self.series.ladder
        cells = ladder.particles == ladder.particles.max()
        floor = floor_in_step(ladder.epsilon[cells], self.series.log_errors[:, cells])
        if floor is None:
            return None
        self.warnings.append(
            f"as the step falls, the {error_name(self.series.metric)} levels off at a floor, where "
            f"it is typically {figures(floor.height)}. Its order is fitted above that, on steps of "
            f"{floor.finest_clear:g} or more."
        )
        return cells & (ladder.epsilon >= floor.finest_clear)

    def _has_floor_in_size(self) -> bool:
        """Apply the rule of convergence at each ε, from the finest, and warn of the first fault."""
        ladder = self.series.ladder
        error = f"the {error_name(self.series.metric)}"
        epsilons = np.unique(ladder.epsilon)
        for epsilon in epsilons:
            cells = ladder.epsilon == epsilon
            if len(sizes := ladder.particles[cells]) < 2:
                continue
            output = self._output(cells)
            judgement = convergence.judge(sizes * 1.0, {_METRIC: output})[_METRIC]
            if judgement.chance >= convergence.CONVICTS:
                continue

            step = f" and a step of {epsilon:g}" if len(epsilons) > 1 else ""
            at = f"at n = {sizes[-1]:,}{step}"
            last = mean_of(path_slopes(output.log_errors[:, -2:], sizes[-2:]))
            # A bias that is proved is worth a warning, even if it is not shown to last.
            is_slow = judgement.outcome is convergence.Outcome.CONVERGES_SLOWLY
            if not (is_slow or isinstance(judgement.fault, Slowness)):
                self.warnings.append(
                    f"{error} has a floor: {at} a bias of about "
                    f"{figures(output.biases[-1, ALL_TIMES])} is left, which does not fall as the "
                    "noise does."
                )
                return True
            if last.value > convergence.FALLING:
                size = figures(output.typical[-1, ALL_TIMES])
                self.warnings.append(f"{error} levels off at a floor: {at} it is typically {size}.")
                return True
            where = f" at a step of {epsilon:g}" if step else ""
            self.warnings.append(
                f"{error} falls more slowly than n^(-1/2){where}: like {power_of('n', *last)} "
                "between the two largest n. Larger n would tell a floor from a slower law."
            )
            break
        return False

    def _output(self, cells: Mask) -> Output:
        """Return these cells as the rule of convergence takes them.

        Errors that are all positive may be sizes, and so have no sign. Only estimates have units
        that we know.
        """
        metric, logs = self.series.metric, self.series.log_errors[:, cells]
        if metric != LOG_LIKELIHOOD and self._errors.min() >= 0:
            return Output(logs, None, convergence.ROOT_N)

        def summed(values: Floats | None) -> Floats:
            sums = np.bincount(self._places, values, math.prod(self._shape))
            return sums.reshape(self._shape)[:, cells, None] * 1.0

        sums, squares = summed(self._errors)[..., None], summed(self._errors**2)[..., None]
        limits = {_METRIC: math.inf, LOG_LIKELIHOOD: convergence.PRECISE_LIKELIHOOD}
        most_scatter = limits.get(metric, convergence.PRECISE_POSTERIOR)
        return Output(logs, Signed(sums, squares, summed(None)), convergence.ROOT_N, most_scatter)


def _units(runs: pd.DataFrame, shares_paths: bool, rng: np.random.Generator) -> Integers:
    """Return the independent unit of each run, numbered from 0, so that every cell has them all.

    Cells that share no paths are independent, so their paths can be matched up at random.
    """
    if shares_paths:
        return pd.factorize(runs.path)[0]
    shuffled = pd.Series(rng.permutation(runs.path.max() + 1)[runs.path], index=runs.index)
    ranks = shuffled.groupby(runs.cell).rank(method="dense").astype(int) - 1
    return (ranks % (ranks.groupby(runs.cell).max().min() + 1)).to_numpy()
