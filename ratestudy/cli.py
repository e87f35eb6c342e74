"""The command: arguments and exit codes. Each command imports its own work, so help is quick."""

import atexit
import gc
import os
import shutil
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import click

from ratestudy.errors import InputError, RatestudyError
from ratestudy.options import Spelling, spelled_as
from ratestudy.study.templates import TEMPLATES, template_code, template_file
from ratestudy.version import __version__

FAILED, BAD_INPUT = 1, 2
PATH = click.Path(path_type=Path, readable=False)
FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)
COLUMNS: dict[str, Any] = {"metavar": "COLUMN", "multiple": True}


class _Commands(click.Group):
    """Turns our errors into a message and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with spelled_as(Spelling.COMMAND):
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (RatestudyError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
        except KeyboardInterrupt:
            resumes = " Finished work is stored: the same command resumes."
            click.echo("\nInterrupted." + resumes * (ctx.invoked_subcommand == "run"), err=True)
            ctx.exit(FAILED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ratestudy")
def commands() -> None:
    """Measure how fast particle filters converge.

    Exit codes: 0 done, 1 a check or a run failed, 2 bad input.
    """


def _print_answer(results: Any) -> None:
    """Print a result's answer. In a file or a pipe each paragraph is one line, for searching."""
    from ratestudy.report.answer import answer_of
    from ratestudy.report.document import as_text

    width = min(shutil.get_terminal_size().columns, 120) if sys.stdout.isatty() else None
    click.echo(as_text(answer_of(results), width) + "\n")


def _time_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _option(name: str, help_text: str, **settings: Any) -> Callable[..., Any]:
    return click.option(name, help=help_text, show_default="default" in settings, **settings)


@commands.command()
@click.argument("file", type=PATH)
@_option("--model", "The model to start from.", type=click.Choice(TEMPLATES), default=TEMPLATES[0])
def init(file: Path, model: str) -> None:
    """Write a commented starter study."""
    from ratestudy.files import write_atomically

    contents = {file: template_file(model).read_bytes()}
    if source := template_code(model):
        code = source.read_bytes()
        module = file.parent / source.name
        if not (module.is_file() and module.read_bytes() == code):
            contents[module] = code
    for path in contents:
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already, and is left as it is")
    for path, content in contents.items():
        write_atomically(path, content)
    click.echo(f"Wrote {' and '.join(map(str, contents))}. Next: ratestudy run {file}")


@commands.command()
@click.argument("studies", metavar="STUDY...", type=PATH, nargs=-1, required=True)
@_option(
    "--out",
    "The result folder, or the folder of several.  [default: results/STUDY's name]",
    type=PATH,
)
@_option("--workers", "Local processes.  [default: one for each core]", type=click.IntRange(1))
@_option("--scheduler", "Use the Dask cluster at this address.", metavar="ADDRESS")
@_option(
    "--wait", "Seconds that a cluster may be without workers.", type=click.FloatRange(0), default=20
)
@_option(
    "--memory",
    "Gigabytes for the local workers together.  [default: 60% of what is free]",
    type=click.FloatRange(0, min_open=True),
)
@_option("--overwrite", "Discard stored rows that a change has made invalid.", is_flag=True)
@_option("--dry-run", "List the tasks, time one data set, and store nothing.", is_flag=True)
@_option("--debug", "Run in this process, and stop at the first failure.", is_flag=True)
@_option("--compiled", "Compile our filters even for a small study, to time them.", is_flag=True)
def run(studies: tuple[Path, ...], out: Path | None, dry_run: bool, **options: Any) -> None:
    """Run or resume a study, then report.

    Several studies share their workers, and are then compared on one page.
    """
    from ratestudy.workflow import SUMMARY, plan_study, run_studies, run_study, study_folders

    is_one = len(studies) == 1
    out = out or (Path("results", studies[0].stem) if is_one else Path("results"))
    if dry_run:
        del options["overwrite"]
        folders = [out] if is_one else study_folders(studies, out)
        for study, folder in zip(studies, folders, strict=True):
            if not is_one:
                click.echo(f"{study}:")
            with suppress(KeyboardInterrupt):  # which skips the timing
                for line in plan_study(study, folder, **options):
                    click.echo(line)
        return
    try:
        if is_one:
            _print_answer(run_study(studies[0], out, **options))
        else:
            _print_answer(run_studies(studies, out, **options))
    except Exception as error:
        if not options["debug"] or (isinstance(error, InputError) and not _is_from_a_run(error)):
            raise
        _stop_at(error)
    click.echo(f"Report: {(out if is_one else out / SUMMARY) / 'report.html'}")


def _is_from_a_run(error: Exception) -> bool:
    from ratestudy.study.tracebacks import users_traceback

    return bool(getattr(error, "__notes__", None) or users_traceback(error))


def _stop_at(error: Exception) -> NoReturn:
    """Print a failure's traceback, open pdb there on a terminal, and exit."""
    import pdb
    import traceback

    from ratestudy.study.tracebacks import origin

    click.echo("".join(traceback.format_exception(error)), err=True, nl=False)
    if sys.stdin.isatty():
        pdb.post_mortem(origin(error).__traceback__)
    sys.exit(FAILED)


@commands.command()
@click.argument("folder", metavar="DIR", type=PATH)
def report(folder: Path) -> None:
    """Make tables, figures and the page from stored rows."""
    from ratestudy.workflow import report_study

    _print_answer(report_study(folder))
    click.echo(f"Report: {folder / 'report.html'}")


@commands.command()
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True)
@_option("--out", "The folder for the tables, figures and page.", type=PATH, required=True)
def compare(folders: tuple[Path, ...], out: Path) -> None:
    """Put several results on one page."""
    from ratestudy.workflow import compare_results

    _print_answer(compare_results(folders, out))
    click.echo(f"Report: {out / 'report.html'}")


@commands.command()
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True)
def check(folders: tuple[Path, ...]) -> None:
    """Compare verdicts with each study's [expect] table."""
    from ratestudy.analysis.stored import COMPARED, check_folder
    from ratestudy.storage.store import MANIFEST

    failed = False
    for folder in folders:
        if (folder / COMPARED).exists() and not (folder / MANIFEST).exists():
            click.echo(f"{folder}: NO verdict was checked: it only compares other results")
            continue
        compared, problems = check_folder(folder)
        failed |= bool(problems)
        for problem in problems:
            click.echo(f"{folder}: FAILED: {problem}")
        if not problems and compared:
            subject = "its one verdict is" if compared == 1 else f"all {compared} verdicts are"
            click.echo(f"{folder}: {subject} as expected")
        elif not problems:
            click.echo(f"{folder}: finished, but NO verdict was checked: its study has no [expect]")
    sys.exit(FAILED if failed else 0)


@commands.command()
@click.argument("study", type=PATH)
@_option(
    "--measure",
    "The law of the observations.",
    type=click.Choice(["reference", "physical"]),
    default="reference",
)
def exact(study: Path, measure: str) -> None:
    """Print the exact mean square error for each epsilon, as CSV.

    The value is V = n times the branching filter's mean square error.
    """
    from ratestudy.analysis.paper import CLAIMS
    from ratestudy.model.agreement import solvable
    from ratestudy.study.loading import read_study
    from ratestudy.theory.exact import exact_mse

    loaded = read_study(study, CLAIMS)
    for index, epsilon in enumerate(loaded.sweep.epsilon):
        try:
            value = exact_mse(solvable(loaded.model), epsilon, loaded.error.gamma, measure=measure)
        except RatestudyError as error:
            raise type(error)(f"{study}: model: {error}") from error
        click.echo(("" if index else "epsilon,exact_mse\n") + f"{epsilon!r},{value:.6g}")


@commands.command(name="filter")
@click.argument("study", type=PATH)
@click.argument("observations", type=PATH)
@_option("--out", "The folder for filter.csv and the picture.", type=PATH, required=True)
@_option(
    "--time",
    "The column of times, by name or by number from 1. Repeat it for a time in several columns.",
    **COLUMNS,
)
@_option("--y", "A column of observations. Give one for each sensor.", **COLUMNS)
@_option("--y-error", "A column of each row's own noise. Give one for each sensor.", **COLUMNS)
@_option("--pool", "A column in which measurements that share a time may differ.", **COLUMNS)
@_option(
    "--time-unit",
    'The model\'s unit, such as s or day, or "row" for a step at each row.',
    metavar="UNIT",
)
@_option(
    "--time-format",
    'How times are written: "number", a unit such as ms, or a layout such as dd/mm/yy or %d/%m/%y.',
    metavar="FORMAT",
)
@_option(
    "--missing",
    "Refuse a dropped or empty sample or a marker such as -999, or skip it as an instant with no "
    "observation. With keep, a marker is a value.",
    type=click.Choice(["refuse", "skip", "keep"]),
    default="refuse",
)
@_option("--increments", "The file holds increments, not cumulative Y.", is_flag=True)
@_option("--measurements", "The file holds plain measurements, h(X) + noise.", is_flag=True)
@_option("--cumulative", "The file holds cumulative Y, however it looks.", is_flag=True)
@_option(
    "--start",
    'For measurements: when the prior holds, or "first".  [default: one usual gap before that]',
    type=_time_or_word,
    metavar="TIME",
)
@_option(
    "--method",
    'The study\'s reference, or a method such as "adaptive(threshold=0.2)" or "module:object".',
    default="reference",
)
@_option(
    "--particles",
    "For a particle method or reference.",
    type=click.IntRange(1, 20_000_000),
    default=10_000,
)
@_option("--level", "The probability of the credible band.", type=FRACTION, default=0.95)
@_option("--tolerance", "For the exact solver.  [default: the study's, or 1e-6]", type=FRACTION)
@_option("--seed", "For a particle method.  [default: the study's]", type=click.IntRange(0))
def filter_command(**options: Any) -> None:
    """Filter your own record with the study's model."""
    from ratestudy.records.command import filter_file

    click.echo(filter_file(**options, say=click.echo, warn=partial(click.echo, err=True)))


@commands.command()
@click.argument("study", type=PATH)
@_option("--out", "The CSV file to write.", type=PATH, required=True)
@_option("--epsilon", "The spacing, such as 2^-8.  [default: the study's finest]")
@_option("--increments", "Write increments, not cumulative Y.", is_flag=True)
@_option("--seed", "[default: the study's]", type=click.IntRange(0))
@_option("--overwrite", "Replace the file, if ratestudy wrote it.", is_flag=True)
def simulate(**options: Any) -> None:
    """Write a simulated record, with the true signal beside it."""
    from ratestudy.records.simulation import simulate_file

    click.echo(simulate_file(**options))


@commands.command()
@click.argument("study", type=PATH)
@_option("--out", "The folder for the records and exact_values.csv.", type=PATH, required=True)
def records(study: Path, out: Path) -> None:
    """Write all of a study's records with their exact values, for another program to filter."""
    from ratestudy.analysis.paper import CLAIMS
    from ratestudy.records.simulation import export_records
    from ratestudy.study.loading import read_study

    click.echo(export_records(read_study(study, CLAIMS), out))


@commands.command()
@click.argument("table", type=PATH)
@_option("--out", "The folder for the tables, figures and page.", type=PATH, required=True)
@_option("--seed", "For the intervals' resampling.", type=click.IntRange(0), default=0)
@_option("--error", "The column of errors, by name or by number from 1.", metavar="COLUMN")
@_option("--particles", "The column of n.", metavar="COLUMN")
@_option("--epsilon", "The column of time steps.", metavar="COLUMN")
@_option("--method", "A column that tells methods apart. May be repeated.", **COLUMNS)
@_option("--path", "The column that says which runs share their observations.", metavar="COLUMN")
@_option("--pool", "A column whose values may be pooled. May be repeated.", **COLUMNS)
@_option("--exact", "The folder of `ratestudy records`. TABLE then holds estimates.", type=PATH)
def fit(table: Path, out: Path, **options: Any) -> None:
    """Fit exponents to errors that were computed elsewhere.

    TABLE has a row for each run, with the columns error, and particles or epsilon or both, and
    perhaps method and path. With --exact it has record, particles, and log_likelihood or mean.
    """
    from ratestudy.workflow import fit_errors

    _print_answer(fit_errors(table, out, **options))
    click.echo(f"Report: {out / 'report.html'}")


def main() -> None:
    # A batch system ends a job with SIGTERM, which should tidy up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # Greek letters, on a terminal without them
    # Imports and Numba's compiler make millions of objects that last. Looking them over for
    # cycles, as they come and again at the end, would take a tenth of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    commands(prog_name="ratestudy")
