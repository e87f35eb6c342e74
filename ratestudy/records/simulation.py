"""Records drawn from a model, as files: what `ratestudy simulate` and `ratestudy records` do."""

from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratestudy.arrays import Floats
from ratestudy.check.words import on_solvers
from ratestudy.errors import InputError, RatestudyError
from ratestudy.measures.trace import moments_of
from ratestudy.model.core import ModelCore, check_steps
from ratestudy.model.fields import parse_number
from ratestudy.model.observations import Observations, check_epsilon, count_steps
from ratestudy.model.paths import SamplePath
from ratestudy.model.problem import FOR_SOLVERS
from ratestudy.model.randomness import generator
from ratestudy.records.headings import numbered
from ratestudy.reference.cache import unchanging
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.reference.solvers import Solution, solution_of, solvers_for
from ratestudy.storage.ownership import OwnedFolder
from ratestudy.study.loading import read_setup
from ratestudy.study.paths import sample_path
from ratestudy.study.schema import Setup, Study

EXACT_VALUES = "exact_values.csv"


class Simulated(NamedTuple):
    """The times, the observations under the physical measure, and the true signal.

    Y and its increments start with a row for time 0. Plain measurements have none.
    """

    names: list[str]
    values: Floats

    @property
    def csv(self) -> str:
        rows = (map(repr, row) for row in self.values.tolist())
        return "".join(",".join(row) + "\n" for row in (self.names, *rows))


def record_of(model: ModelCore, path: SamplePath, epsilon: float, increments: bool) -> Simulated:
    drawn = model.problem.bind(path.observe(epsilon)).as_given()
    if not isinstance(drawn, np.ndarray):
        raise InputError("the model's observations have no one shape, so no table can hold them")
    observed = np.vstack([np.zeros(model.d2), drawn.reshape(len(drawn), model.d2)])
    times = np.arange(len(observed)) * epsilon
    is_cumulative = model.accumulates and not increments
    letter = "y" if is_cumulative or model.takes_measurements else "dy"
    values = np.column_stack(
        [times, observed.cumsum(0) if is_cumulative else observed, path.signal(epsilon)]
    )
    names = ["time", *numbered(letter, model.d2), *numbered("x", model.d1)]
    return Simulated(names, values[1:] if model.takes_measurements else values)


def simulate_file(
    study: Path, out: Path, epsilon: str | None, increments: bool, seed: int | None, overwrite: bool
) -> str:
    """Write one simulated record to `out`, and return a line for the user."""
    setup, ladder = read_setup(study)
    ladder = (1.0,) if setup.model.problem.is_discrete else ladder
    if epsilon is None and not ladder:
        raise InputError(f"{study}: has no sweep.epsilon, so --epsilon is needed")
    try:
        spacing = min(ladder) if epsilon is None else check_epsilon(parse_number(epsilon))
        setup.model.check_spacing(spacing)
    except ValueError as error:
        raise InputError(f"--epsilon: {error}") from error
    check_steps(setup.model, spacing, f"{setup.file}: epsilon")
    if out.exists() and not overwrite:
        raise InputError(f"{out}: exists already: pass --overwrite to replace it")
    seed = setup.seed if seed is None else seed
    folder = OwnedFolder(out.parent)
    folder.refuse_clashes([out.name], "choose another name")
    text = _simulated(setup, spacing, seed, increments)
    folder.write(out.name, text)
    steps = count_steps(setup.model.horizon, spacing)
    if setup.model.problem.is_discrete:
        return f"Wrote {steps} measurements to {out}"
    return f"Wrote {steps} observations with epsilon = {spacing:g} to {out}"


def _simulated(setup: Setup, epsilon: float, seed: int, increments: bool) -> str:
    with np.errstate(all="ignore"):
        path = SamplePath(setup.model, [epsilon], generator(seed, "path", 0))
        record = record_of(setup.model, path, epsilon, increments)
    # The user's `observe` may draw NaN, and their states have been checked.
    if setup.model.problem.has_structure and not np.isfinite(record.values).all():
        raise InputError(f"{setup.file}: model: the signal leaves the range of floating point")
    return record.csv


def covariance_name(row: int, column: int) -> str:
    return f"covariance{row + 1}_{column + 1}"


def export_records(study: Study, out: Path) -> str:
    """Write a record for each path and ε, then the table of exact values. Return a line to say."""
    sweep = study.sweep
    if sweep.record or sweep.vary:
        key = "record" if sweep.record else "vary"
        raise InputError(
            f"{study.file}: sweep.{key}: records are simulated from one model: remove it"
        )
    if study.reference_kind is not ReferenceKind.EXACT:
        raise InputError(
            f"{study.file}: reference: exact values need an exact solver, which this study does "
            "not use. Its records alone come from ratestudy simulate, with a --seed for each"
        )
    check_steps(study.model, min(sweep.epsilon), f"{study.file}: sweep.epsilon")
    digits = len(str(sweep.paths - 1))
    names = {
        (path, epsilon): f"path-{path:0{digits}}_epsilon-{epsilon!r}.csv"
        for path in range(sweep.paths)
        for epsilon in sweep.epsilon
    }
    folder = OwnedFolder(out)
    rows, solvers, errors = [], [], []
    with folder.locked(), unchanging(study.model):
        folder.refuse_clashes([EXACT_VALUES, *names.values()])
        folder.remove(EXACT_VALUES)  # so that it never stands beside another study's records
        for (path, epsilon), name in names.items():
            drawn = sample_path(study, path)
            try:
                values, solution = _exact_values(study, drawn.observe(epsilon))
            except RatestudyError as error:
                raise type(error)(
                    f"{study.file}: path={path}, epsilon={epsilon:g}: {error}"
                ) from error
            solvers.append(solution.name)
            errors.append(solution.error)
            rows.append({"record": name, "path": path, "epsilon": epsilon} | values)
            folder.write(name, record_of(study.model, drawn, epsilon, increments=True).csv)
        for name, _ in folder.recorded():
            if name.startswith("path-") and name not in names.values():
                folder.remove(name)
        folder.write(EXACT_VALUES, pd.DataFrame(rows).to_csv(index=False, lineterminator="\n"))
        folder.tidy()
    return (
        f"Wrote {len(rows):,} records to {out}, and their exact values to {out / EXACT_VALUES}. "
        f"{on_solvers(solvers, max(errors))} Next: ratestudy fit ESTIMATES --exact {out} --out DIR"
    )


def _exact_values(study: Study, observed: Observations) -> tuple[dict[str, float], Solution]:
    """Return the log-likelihood and the filter's last centre and spread, and their source."""
    model = study.model
    record = model.problem.bind(observed, FOR_SOLVERS)
    readouts = [model.final_readout(observed)]
    solution = solution_of(
        solvers_for(model, study.reference.method, study.tolerance), record, readouts
    )
    (exact,) = solution.measures
    centre, covariance = moments_of(exact, model.problem)
    values = {
        "log_likelihood": exact.log_mass + record.log_offsets[-1],
        "log_likelihood_ratio": exact.log_mass + record.log_centring[-1],
    }
    words = ("median", "scale") if model.problem.heavy_tailed else ("mean", "std")
    for word, numbers in zip(words, (centre, covariance.diagonal() ** 0.5), strict=True):
        values |= dict(zip(numbered(word, model.d1), numbers.tolist(), strict=True))
    for row, column in () if model.problem.heavy_tailed else combinations(range(model.d1), 2):
        values[covariance_name(row, column)] = covariance[row, column]
    return values, solution
