"""What `ratestudy simulate` does: a record drawn from a model, with the true signal beside it."""

import io
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ratestudy.errors import InputError, RatestudyError
from ratestudy.model.fields import parse_number
from ratestudy.model.model import Model
from ratestudy.model.observations import check_epsilon, count_steps
from ratestudy.model.paths import SamplePath
from ratestudy.records.names import numbered
from ratestudy.storage.ownership import OwnedFolder
from ratestudy.study.limits import check_steps
from ratestudy.study.loading import read_problem
from ratestudy.study.schema import Problem
from ratestudy.study.seeds import generator


def simulate_record(
    model: Model, epsilon: float, rng: np.random.Generator, increments: bool = False
) -> pd.DataFrame:
    """Return the times, the observations under the physical measure, and the true signal.

    Y and its increments start with a row for time 0. Plain measurements have none.
    """
    return path_as_table(model, SamplePath(model, [epsilon], rng), epsilon, increments)


def path_as_table(model: Model, path: SamplePath, epsilon: float, increments: bool) -> pd.DataFrame:
    """Return the table of `simulate_record`, for a path that is already drawn."""
    observed = np.vstack([np.zeros(model.d2), path.observe(epsilon).increments])
    times = np.arange(len(observed)) * epsilon
    is_cumulative = model.accumulates and not increments
    letter = "y" if is_cumulative or model.takes_measurements else "dy"
    values = np.column_stack(
        [times, observed.cumsum(0) if is_cumulative else observed, path.signal(epsilon)]
    )
    names = ["time", *numbered(letter, model.d2), *numbered("x", model.d1)]
    return pd.DataFrame(values[1:] if model.takes_measurements else values, columns=names)


def simulate_file(
    study: Path, out: Path, epsilon: str | None, increments: bool, seed: int | None, overwrite: bool
) -> str:
    problem, ladder = read_problem(study)
    ladder = (1.0,) if problem.model.signal.is_discrete else ladder
    if epsilon is None and not ladder:
        raise InputError(f"{study}: has no sweep.epsilon, so --epsilon is needed")
    try:
        spacing = min(ladder) if epsilon is None else check_epsilon(parse_number(epsilon))
        problem.model.check_spacing(spacing)
    except ValueError as error:
        raise InputError(f"--epsilon: {error}") from error
    check_steps(problem, spacing, "epsilon")
    if out.exists() and not overwrite:
        raise InputError(f"{out}: exists already: pass --overwrite to replace it")
    seed = problem.seed if seed is None else seed
    folder = OwnedFolder(out.parent)
    if not folder.owns(out.name) and _can_be_made_again(problem, folder.content(out.name), seed):
        folder.adopt([out.name])
    folder.refuse_clashes([out.name], "choose another name")
    text = _simulated(problem, spacing, seed, increments)
    folder.write(out.name, text)
    steps = count_steps(problem.model.horizon, spacing)
    if problem.model.signal.is_discrete:
        return f"Wrote {steps} measurements to {out}"
    return f"Wrote {steps} observations with epsilon = {spacing:g} to {out}"


def _simulated(problem: Problem, epsilon: float, seed: int, increments: bool) -> str:
    with np.errstate(all="ignore"):
        record = simulate_record(problem.model, epsilon, generator(seed, "path", 0), increments)
    if not np.isfinite(record.to_numpy()).all():
        raise InputError(f"{problem.file}: model: the signal leaves the range of floating point")
    return record.to_csv(index=False, lineterminator="\n")


def _can_be_made_again(problem: Problem, content: bytes | None, seed: int) -> bool:
    """How a record that we simulated is known, in a folder that has no list of what we wrote."""
    with suppress(ValueError, LookupError, AttributeError, RatestudyError):
        start = pd.read_csv(io.BytesIO(content or b""), nrows=2, dtype=str)
        epsilon = check_epsilon(float(start.time[1]))
        increments = start.columns[1].startswith("dy")
        check_steps(problem, epsilon)
        seeds = {seed, problem.seed}
        return any(_simulated(problem, epsilon, s, increments).encode() == content for s in seeds)
    return False
