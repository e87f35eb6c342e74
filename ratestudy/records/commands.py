"""What `ratestudy filter` and `ratestudy simulate` do. Each returns a line for the user."""

from pathlib import Path

from ratestudy.errors import InputError, RatestudyError, ToleranceError
from ratestudy.files import make_folder, write_atomically
from ratestudy.filters.catalogue import METHODS
from ratestudy.model.fields import parse_number
from ratestudy.model.observations import check_epsilon
from ratestudy.records.filtering import particle_measures, reference_measures, summarise
from ratestudy.records.picture import plot_density
from ratestudy.records.record import read_record, simulate_record
from ratestudy.reference.solver import DEFAULT_TOLERANCE
from ratestudy.report.style import render
from ratestudy.study.budget import check_steps
from ratestudy.study.loading import read_problem
from ratestudy.study.schema import Problem, Study, suggestion
from ratestudy.study.seeds import generator


def _ladder(problem: Problem) -> tuple[float, ...]:
    return problem.sweep.epsilon if isinstance(problem, Study) else ()


def filter_file(
    study: Path,
    observations: Path,
    out: Path,
    increments: bool,
    method: str,
    particles: int,
    level: float,
    tolerance: float | None,
    seed: int | None,
) -> str:
    known = ["reference", *METHODS]
    if method not in known and method.count(":") != 1:
        raise InputError(f"--method {method}: {suggestion(method, known)}")
    if not 0 < level < 1:
        raise InputError(f"--level must be in (0, 1), not {level}")
    problem, table_path = read_problem(study, [method]), out / "filter.csv"
    model = problem.model
    observed = read_record(observations, model.d2, increments, _ladder(problem))
    if table_path.resolve() == observations.resolve():
        raise InputError(f"--out {out}: the result would replace {observations}")
    make_folder(out)
    if method == "reference":
        tolerance = tolerance or problem.reference.tolerance or DEFAULT_TOLERANCE
        measures = reference_measures(model, observed, tolerance)
    else:
        rng = generator(problem.seed if seed is None else seed, "filter")
        measures = particle_measures(model, observed, problem.code.method(method), particles, rng)
    try:
        track = summarise(measures, observed, model.d1, level)
    except ToleranceError as error:
        raise ToleranceError(f"{study}: {error}. See --tolerance and --method") from error
    except RatestudyError:
        raise
    except Exception as error:
        if method in known:
            raise
        raise RatestudyError(f"{method} raised {error!r}") from error
    write_atomically(
        table_path, track.table.to_csv(index=False, float_format="%.10g", lineterminator="\n")
    )
    for kind in ("png", "pdf"):
        (out / f"density.{kind}").unlink(missing_ok=True)
    for kind, content in (render(plot_density(track)) if track.edges else {}).items():
        write_atomically(out / f"density.{kind}", content)
    if len(dead := track.table[track.table.isna().any(axis=1)]):
        raise RatestudyError(
            f"the particles died out at time {dead.time.iloc[0]:g}, so {table_path} has no "
            "quantiles from then on: use more --particles, or another --method"
        )
    return (
        f"Filtered {observed.steps} observations with epsilon = {observed.epsilon:g}. "
        f"Log-likelihood ratio: {track.table.log_likelihood_ratio.iloc[-1]:.6f}. Wrote {table_path}"
    )


def simulate_file(
    study: Path, out: Path, epsilon: str | None, increments: bool, seed: int | None, overwrite: bool
) -> str:
    problem = read_problem(study)
    if epsilon is None and not _ladder(problem):
        raise InputError(f"{study}: has no sweep.epsilon, so --epsilon is needed")
    try:
        spacing = min(_ladder(problem)) if epsilon is None else check_epsilon(parse_number(epsilon))
    except ValueError as error:
        raise InputError(f"--epsilon: {error}") from error
    check_steps(problem, spacing, "epsilon")
    if out.exists() and not overwrite:
        raise InputError(f"{out}: exists already: pass --overwrite to replace it")
    rng = generator(problem.seed if seed is None else seed, "path", 0)
    record = simulate_record(problem.model, spacing, rng, increments)
    write_atomically(out, record.to_csv(index=False, lineterminator="\n"))
    return f"Wrote {len(record) - 1} observations with epsilon = {spacing:g} to {out}"
