"""Each of a study's tables: its columns, and the function that gives its rows for one sample.

docs/results.md says what the columns mean.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratestudy.analysis import caveats
from ratestudy.analysis.caveats import FLAG_SEPARATOR, ON_A_RECORD, flags_of
from ratestudy.analysis.claims import CONVERGES, Verdict, judge
from ratestudy.analysis.evidence import outputs_of, suspects_of
from ratestudy.analysis.exponents import caveat_of_fit
from ratestudy.analysis.means import BY_LAG
from ratestudy.analysis.needs import UNKNOWN, metric_of_needs, need_of, unit_particles, variances_of
from ratestudy.analysis.paper import CLAIMS
from ratestudy.analysis.samples import Sample, once
from ratestudy.analysis.series import (
    Row,
    as_columns,
    caveats_of_shape,
    fit_row,
    pooled_over_sizes,
    roots_of,
    series_of,
    typical_columns,
)
from ratestudy.check.evidence import with_suspected
from ratestudy.check.rule import CONTRADICTED
from ratestudy.measures.trace import LOG_LIKELIHOOD, MEAN, SHAPE, SMOOTHED_MEAN
from ratestudy.model.paths import PHYSICAL, REFERENCE
from ratestudy.model.randomness import generator
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.stats.bootstrap import Bootstrap, CellBootstrap, padded
from ratestudy.stats.ladder import EPSILON, PARTICLES, Ladder
from ratestudy.stats.outputs import ALL_TIMES
from ratestudy.stats.typical import log_size, mean_intervals, mean_of, path_slopes, typical_error
from ratestudy.storage.ledger import Ledger
from ratestudy.storage.rows import OVER_TIME_COLUMNS
from ratestudy.study.schedule import Reading
from ratestudy.study.schema import Study

_LEAST_TIME_RATIO = 2.0
_TYPICAL = "typical typical_low typical_high"
_OF_METHODS = {
    "errors": "metric epsilon particles rms low high paths runs extinct admissible "
    f"reference_share flag median lost {_TYPICAL}",
    "fits": "metric variable exponent low high fitted_from fitted_to flag typical_exponent "
    "typical_low typical_high",
    "slopes": "metric coarse_epsilon fine_epsilon slope low high",
    "scaled": "metric epsilon scaled_rms low high exact flag",
    "lines": "metric scale power epsilon particles rms low high flag",
    "increments": "epsilon particles lag observations rms low high bracket flag",
    "time_grid": "metric epsilon particles coarse_times times coarse_rms rms change",
    "likelihood": "epsilon particles bias bias_low bias_high variance low high bootstrap_variance "
    "unit_particles runs extinct flag unit_low unit_high",
    "timeline": f"epsilon particles time rms low high effective_size flag {_TYPICAL}",
    "disturbed": "epsilon share low high",
    "timings": "epsilon particles cpu_seconds",
    "outputs": f"output epsilon particles {_TYPICAL} bias flag",
    "cpu_slopes": "metric epsilon exponent low high",
    "references": "reference particles runs error likelihood_error refused",
    "needs": "epsilon particles cpu_seconds confirmed extrapolated metric flag typical_particles "
    "low high typical_low typical_high",
    "answers": "verdict metric over_time exponent low high particles error cpu_seconds "
    "target_particles unit_particles exact identical limited in_numpy target_low target_high "
    "unit_low unit_high target_metric",
}
COLUMNS = {name: ["method", "measure", *columns.split()] for name, columns in _OF_METHODS.items()}
COLUMNS["exact"] = ["epsilon", "exact_mse", "note", "physical_mse"]
COLUMNS["verdicts"] = list(Verdict._fields)


def as_frame(name: str, rows: Iterable[Row], varies: bool = False) -> pd.DataFrame:
    """Make one of the tables. A column that a row lacks is NaN, and flags are joined."""
    table = pd.DataFrame(list(rows), columns=COLUMNS[name] + ["varied"] * varies)
    if "flag" in table:
        table["flag"] = table.flag.map(FLAG_SEPARATOR.join)
    return table.astype({"varied": float}) if varies else table


def tables_of(
    study: Study, samples: list[Sample], ledgers: list[Ledger]
) -> dict[str, pd.DataFrame]:
    """Return all of a study's tables, by name."""
    rows: dict[str, list[Row]] = {name: [] for name in COLUMNS}
    for name, table in TABLES.items():
        for sample in samples if table.applies(study) else ():
            if sample.has_errors or not table.needs_errors:
                rows[name] += (_about(sample, row) for row in table.rows(sample))
    rows["fits"] += _varied_fits(samples)
    rows["exact"] = [row for ledger in ledgers for row in _exact(ledger)]
    for claim in CLAIMS.values():
        for sample in samples:
            verdict = _converges(sample) if claim is CONVERGES else judge(claim, sample)
            rows["verdicts"].append(_about(sample, verdict._asdict()))
    metric = metric_of_needs(samples)
    by_mean = not any(map(_has_mean_by_symmetry, samples))
    for sample in samples:
        if need := need_of(sample, _converges(sample), metric):
            rows["needs"].append(_about(sample, need))
        rows["answers"].append(_about(sample, _answer(sample, need or {}, by_mean)))

    tables = {name: as_frame(name, rows[name], bool(study.sweep.vary)) for name in rows}
    for name in ("answers", "likelihood") if study.sweep.has_sets else ():
        tables[name]["setting"] = tables[name].varied.map(study.sweep.settings)
    return tables


def _about(sample: Sample, row: Row) -> Row:
    """Return a row with the columns that say whose it is."""
    whose: Row = {"method": sample.method, "measure": sample.measure, "varied": sample.varied}
    row = whose | row
    if sample.is_one_record and "flag" in row:
        row["flag"] = [ON_A_RECORD.get(flag, flag) for flag in row["flag"]]
    return row


def _cell(sample: Sample, c: int) -> Row:
    return {"epsilon": sample.epsilon[c], "particles": sample.particles[c]}


@once
def _converges(sample: Sample) -> Verdict:
    return judge(CONVERGES, sample)


def _errors(sample: Sample) -> Iterator[Row]:
    runs, extinct = sample.total("runs"), sample.total("extinct")
    lost = sample.column("lost").mean(axis=0)
    for metric, series in series_of(sample).items():
        shares = sample.reference_share(metric)
        for c, row in enumerate(series.errors):
            yield row | {
                "paths": 1 if sample.is_one_record else sample.paths,
                "runs": runs[c],
                "extinct": extinct[c],
                "admissible": sample.admissible[c],
                "reference_share": float(f"{shares[c]:.1e}"),
                "median": sample.medians[metric][c],
                "lost": lost[c],
            }


def _fits(sample: Sample) -> Iterator[Row]:
    for metric, series in series_of(sample).items():
        for variable in (EPSILON, PARTICLES):
            cells = series.headline_cells(variable)
            fit = series.ladder.where(cells).fit(variable)
            if fit and math.isfinite(fit.exponent.value):
                row = series.fit_row(variable, fit, cells)
                if caveat := caveat_of_fit(sample, metric, variable):
                    row["flag"] += (caveat.words,)
                yield row


def _varied_fits(samples: list[Sample]) -> Iterator[Row]:
    """Yield the exponent of the number that a study varies, over its values above 0."""
    groups: dict[tuple[str, str], list[Sample]] = {}
    for sample in samples:
        if sample.has_errors and sample.varied > 0 and not sample.study.sweep.has_sets:
            groups.setdefault((sample.method, sample.measure), []).append(sample)
    for group in groups.values():
        for row in _fits_over_values(group):
            yield _about(group[0], row | {"varied": math.nan})


def _fits_over_values(group: list[Sample]) -> Iterator[Row]:
    """Fit at the finest ε and the largest n, where the particles' noise hides least of a bias."""
    first = group[0]
    key, cell = first.study.sweep.varied_key, first.last_cell
    is_fitted = np.arange(len(first.epsilon)) == cell
    values = np.array([sample.varied for sample in group])
    # The values share their paths, unless the run is partial.
    own_paths = CellBootstrap(generator(first.study.seed, "bootstrap"))
    bootstrap = first.bootstrap if first.complete else own_paths
    for metric in first.metrics:
        if not all(sample.resolved(metric)[cell] for sample in group):
            continue
        squares = padded([sample.column(metric)[:, cell] for sample in group])
        fixed = np.ones(len(group))
        fit = Ladder(fixed, fixed, squares, bootstrap).fit_in(values, fixed)
        if fit and math.isfinite(fit.exponent.value):
            known = [c for sample in group for c in series_of(sample)[metric].inherited(is_fitted)]
            known += caveats_of_shape(fit, key)
            logs = padded([sample.log_errors(metric)[:, cell] for sample in group])
            yield {"metric": metric} | fit_row(key, fit, squares, logs, known)


def _slopes(sample: Sample) -> Iterator[Row]:
    for series in series_of(sample).values():
        yield from series.slopes()


def _scaled(sample: Sample) -> Iterator[Row]:
    for series in series_of(sample).values():
        yield from series.scaled()


def _lines(sample: Sample) -> Iterator[Row]:
    for line in sample.study.sweep.lines:
        for series in series_of(sample).values():
            for c in np.flatnonzero(sample.on_line(line)):
                yield series.errors[c] | {"scale": line.scale, "power": line.power}


def _increments(sample: Sample) -> Iterator[Row]:
    if "increment" not in sample.metrics:
        return
    marked = dict(series_of(sample)["increment"].marked)
    del marked[caveats.COARSE_REFERENCE]  # which is known only at the worst lag
    for c, epsilon in enumerate(sample.epsilon.tolist()):
        pairs = sample.schedule(epsilon).increments
        squares = sample.columns[BY_LAG][:, c, : len(pairs)]
        in_cell = {caveat: cells[c] for caveat, cells in marked.items()}
        for pair, root in zip(pairs, roots_of(squares, sample.bootstrap, in_cell), strict=True):
            lag = {"lag": pair.lag, "observations": pair.observations}
            yield _cell(sample, c) | lag | root.columns("rms") | {"bracket": pair.bracket(epsilon)}


def _time_grid(sample: Sample) -> Iterator[Row]:
    for metric in (m for m in sample.metrics.values() if m.reads is Reading.TIME_GRID):
        for c, epsilon in enumerate(sample.epsilon.tolist()):
            kept = sample.schedule(epsilon).in_coarse_grid
            coarse = math.sqrt(sample.column(metric.coarse_column)[:, c].mean())
            fine = math.sqrt(sample.column(metric.name)[:, c].mean())
            yield _cell(sample, c) | {
                "metric": metric.name,
                "coarse_times": int(kept.sum()),
                "times": len(kept),
                "coarse_rms": coarse,
                "rms": fine,
                "change": fine / (coarse or math.nan) - 1,
            }


def _unit_columns(sample: Sample, epsilon: float) -> Row:
    """A filter that fails, or gives no likelihood, is advised no number of particles."""
    is_advised = LOG_LIKELIHOOD in sample.metrics and _converges(sample).verdict != CONTRADICTED
    count = unit_particles(sample, epsilon) if is_advised else UNKNOWN
    return as_columns("unit_particles", count, "unit_")


def _likelihood(sample: Sample) -> Iterator[Row]:
    """Yield the log-likelihood's bias and variance given the data. An extinct run makes the bias
    of its cell -inf."""
    if sample.facts.normalised:
        return
    variances = variances_of(sample)
    marked = {caveats.PARTIAL: np.array(not sample.complete)}
    biases = np.full((len(sample.epsilon), 3), math.nan)
    if sample.has_errors:
        marked = dict(series_of(sample)[LOG_LIKELIHOOD].marked)
        del marked[caveats.COARSE_REFERENCE]  # a variance does not depend on the reference
        with np.errstate(invalid="ignore"):
            biases = mean_intervals(sample.column("log_mass_error"))
    marked[caveats.UNPAIRED] = variances.is_lone
    by_path = sample.column("bootstrap_variance")
    limits = (by_path[0] if sample.is_one_record else by_path.mean(axis=0)) / sample.particles
    runs, extinct = sample.total("runs"), sample.total("extinct")
    for c, root in enumerate(roots_of(variances.by_path, sample.bootstrap, marked)):
        yield _cell(sample, c) | {
            **as_columns("bias", biases[c], "bias_"),
            **as_columns("variance", np.square(root.estimate)),
            "bootstrap_variance": limits[c],
            **_unit_columns(sample, sample.epsilon[c]),
            "runs": runs[c],
            "extinct": extinct[c],
            "flag": root.flags,
        }


def _timeline(sample: Sample) -> Iterator[Row]:
    """Yield the error in the mean over time, at the finest ε and the largest n. There is none if
    some run could not be followed, since the others are then no fair sample."""
    c = sample.last_cell
    coordinates = sample.study.model.d1
    if sample.note or not (sample.gives(MEAN) or sample.timelines):
        return
    if sample.gives(MEAN):
        signed = outputs_of(sample, sample.epsilon[c])[MEAN].signed
        assert signed is not None
        times = sample.times(sample.rung(sample.epsilon[c]))
        squares = np.nan_to_num(signed.mean_squares[:, -1])
        sizes = np.full(len(times), math.nan)
        if not sample.facts.is_function:  # only a few runs have their effective sizes
            shares = sample.columns["has effective_sizes"][:, c].sum(axis=0)
            sums = sample.columns["effective_sizes"][:, c].sum(axis=0)
            sizes = sums / np.where(shares > 0, shares, np.nan)
    else:
        times = sample.timelines[0]["times"]
        squares = np.array([row["error"] for row in sample.timelines]) / coordinates
        sizes = np.mean([row["effective_size"] for row in sample.timelines], axis=0)

    bootstrap = sample.bootstrap
    if len(squares) != sample.paths:
        bootstrap = Bootstrap(len(squares), generator(sample.study.seed, "bootstrap"))
    is_limited = not sample.resolved(MEAN)[c]
    marked = {caveats.PARTIAL: not sample.complete, caveats.COARSE_REFERENCE: is_limited}
    # The RMS error is a length over all coordinates, as that of the metric `mean` is.
    for k, root in enumerate(roots_of(coordinates * squares, bootstrap, marked)):
        logs = log_size(squares[:, k]) if root.estimate.value else np.array([math.nan])
        at = {"time": times[k], "effective_size": sizes[k]}
        yield _cell(sample, c) | at | root.columns("rms") | typical_columns(logs)


def _disturbed(sample: Sample) -> Iterator[Row]:
    steps = sample.column("particle_steps")
    if steps.any():
        shares = sample.column("disturbed") / np.maximum(steps, 1e-300)
        grid = sample.ladder(shares).where(sample.on_grid)
        rungs, pooled = pooled_over_sizes(grid, grid.values)
        for epsilon, *share in zip(rungs, *np.square(sample.bootstrap.roots(pooled)), strict=True):
            yield {"epsilon": epsilon} | as_columns("share", share)


def _timings(sample: Sample) -> Iterator[Row]:
    for c, seconds in enumerate(sample.seconds):
        yield _cell(sample, c) | {"cpu_seconds": seconds}


def _outputs(sample: Sample) -> Iterator[Row]:
    for epsilon in sorted(sample.study.sweep.epsilon, reverse=True):
        outputs = outputs_of(sample, epsilon)
        for name in filter(outputs.__contains__, (*OVER_TIME_COLUMNS, SHAPE)):
            output = with_suspected(name, outputs[name], suspects_of(sample), sample.unit_size)
            resolved = sample.resolved(name)
            for k, c in enumerate(np.flatnonzero(sample.rung(epsilon)).tolist()):
                yield _cell(sample, c) | {
                    "output": name,
                    **typical_columns(outputs[name].log_errors[:, k]),
                    "bias": output.biases[k, ALL_TIMES],
                    "flag": flags_of([] if resolved[c] else [caveats.COARSE_REFERENCE]),
                }


def _cpu_slopes(sample: Sample) -> Iterator[Row]:
    """Yield each error's exponent of a run's time. Its interval takes the times as exact."""
    epsilon = min(sample.study.sweep.epsilon)
    cells = sample.rung(epsilon)
    seconds = sample.seconds[cells]
    # Where a fixed cost is most of a run, the times differ only by noise.
    if seconds.min() > 0 and seconds[-1] > _LEAST_TIME_RATIO * seconds[0]:
        for metric in sample.metrics:
            if (fitted := cells & sample.resolved(metric)).sum() > 1:
                slopes = path_slopes(sample.log_errors(metric)[:, fitted], sample.seconds[fitted])
                yield {"metric": metric, "epsilon": epsilon} | as_columns(
                    "exponent", mean_of(slopes)
                )


def _references(sample: Sample) -> Iterator[Row]:
    """Yield a solver's largest estimate of its error, or the typical scatter of particles."""
    study = sample.study
    names = FLAG_SEPARATOR.join(sample.references) or study.reference_kind
    row = {"reference": names, "refused": sample.is_refused}
    if sample.is_sampled or sample.is_sampled_in(SMOOTHED_MEAN):
        row["particles"], row["runs"] = study.reference_size
    if sample.is_sampled:
        mean, _, likelihood = sample.reference_scatters[sample.last_cell]
        row |= {"error": mean, "likelihood_error": likelihood}
    elif study.reference_kind is ReferenceKind.EXACT:
        row["error"] = sample.solver_error
    yield row


def _has_mean_by_symmetry(sample: Sample) -> bool:
    """Whether its mean is exact though its posterior is not, so that the mean compares nothing."""
    outputs = outputs_of(sample, min(sample.study.sweep.epsilon)) if sample.has_errors else {}
    if not {MEAN, SHAPE} <= outputs.keys():
        return False
    return outputs[MEAN].is_exact and not outputs[SHAPE].is_exact


def _answer(sample: Sample, need: Row, by_mean: bool) -> Row:
    """Return a filter's row of the first table: its verdict and typical errors, at the finest ε.

    The errors are the mean's if it has them and `by_mean` is true, or else in its first metric.
    """
    epsilon, largest = sample.study.sweep.last_cell
    row = {
        "verdict": _converges(sample).verdict,
        "metric": LOG_LIKELIHOOD,
        "target_metric": "",
        "particles": largest,
        "cpu_seconds": sample.seconds[sample.last_cell],
        **_unit_columns(sample, epsilon),
        "in_numpy": bool(sample.column("in_numpy").mean() == 1),
        **dict.fromkeys(("over_time", "exact", "identical", "limited"), False),
    }
    if not sample.has_errors:
        return row

    cells = sample.rung(epsilon)
    outputs = outputs_of(sample, epsilon)
    metric = MEAN if by_mean and MEAN in outputs else next(iter(sample.metrics or outputs))
    logs = sample.log_errors(metric)[:, cells]
    leading = next(iter(outputs.values()))
    if MEAN in outputs and metric != MEAN:
        leading = outputs.get(SHAPE, leading)
    resolved = sample.resolved(metric)[cells]
    exponent = mean_of(path_slopes(logs[:, resolved], sample.particles[cells][resolved]))
    prefix = "typical_" if metric == MEAN else ""
    target = [need.get(prefix + end, math.nan) for end in ("particles", "low", "high")]
    return row | {
        "metric": metric,
        "over_time": sample.is_followed and not sample.note,
        **as_columns("exponent", exponent),
        "error": typical_error(logs[:, -1]).value,
        **as_columns("target_particles", target, "target_"),
        "target_metric": MEAN if metric == MEAN else need.get("metric", ""),
        "exact": leading.is_exact,
        "identical": leading.signed is not None and leading.signed.is_deterministic,
        "limited": not resolved[-1],
    }


def _exact(ledger: Ledger) -> Iterator[Row]:
    """Yield the paper's V at each ε, under each measure that has it."""
    manifest = ledger.manifest
    columns = {REFERENCE: "exact_mse", PHYSICAL: "physical_mse"}
    for epsilon in sorted(manifest.study.sweep.epsilon, reverse=True):
        stored = [m for m in manifest.exact_measures if (m, epsilon) in ledger.exact]
        if found := {measure: ledger.exact[measure, epsilon] for measure in stored}:
            notes = [f"{m} measure: {value.note}" for m, value in found.items() if value.note]
            values = {columns[measure]: value.mse for measure, value in found.items()}
            yield values | {"epsilon": epsilon, "note": "; ".join(notes), "varied": manifest.varied}


class Table(NamedTuple):
    """What makes a table's rows from one sample, and which studies have that table."""

    rows: Callable[[Sample], Iterator[Row]]
    applies: Callable[[Study], bool] = lambda study: True
    needs_errors: bool = True  # and so a reference


TABLES = {
    "errors": Table(_errors),
    "fits": Table(_fits),
    "slopes": Table(_slopes, lambda study: len(study.sweep.epsilon) > 1),
    "scaled": Table(_scaled),
    "lines": Table(_lines, lambda study: bool(study.sweep.lines)),
    "increments": Table(_increments, lambda study: "increment" in study.error.metrics),
    "time_grid": Table(_time_grid, lambda study: Reading.TIME_GRID in study.error.readings),
    "likelihood": Table(
        _likelihood, lambda study: LOG_LIKELIHOOD in study.error.metrics, needs_errors=False
    ),
    "timeline": Table(_timeline, lambda study: study.follows_time),
    "disturbed": Table(_disturbed),
    "timings": Table(_timings, needs_errors=False),
    "outputs": Table(_outputs, lambda study: study.follows_time),
    "cpu_slopes": Table(_cpu_slopes),
    "references": Table(_references, needs_errors=False),
}
