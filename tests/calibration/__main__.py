"""python -m tests.calibration [SEED] prints the table of docs/claims.md."""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import ratestudy as rs
from tests.calibration.scenarios import COUNT, SEED, draw, templates
from tests.calibration.tables import score_table
from tests.calibration.tally import Tally
from tests.calibration.targets import report
from tests.calibration.trial import score

TABLES = 1000


def run_scenario(seed, index, folder):
    """An index below 0 is that of a template."""
    scenario = draw(seed, index) if index >= 0 else list(templates(seed))[index]
    started = time.monotonic()
    try:
        tally = score(scenario, folder / str(index), follows_advice=index % 5 == 1 and index > 0)
        tally.count(("refused",), False)
    except (rs.RatestudyError, AssertionError) as error:  # as when a population passes its cap
        tally = Tally()
        tally.count(("refused",), True, f"refused: {str(error)[:300]}")
    heading = f"{index}, {scenario.name} ({time.monotonic() - started:.0f} s)"
    print(heading, *tally.notes, sep="\n  ", file=sys.stderr, flush=True)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=SEED)
    parser.add_argument("--only", type=int, nargs="+", help="scenarios, by their printed index")
    parser.add_argument("--keep", type=Path, help="keep results here, to score them again later")
    options = parser.parse_args()
    seed = options.seed
    indices = options.only or range(-len(list(templates(seed))), COUNT)
    total = Tally()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        folder = (options.keep or Path(scratch)) / str(seed)
        jobs = [pool.submit(run_scenario, seed, index, folder) for index in indices]
        jobs += [pool.submit(score_table, seed, k) for k in range(0 if options.only else TABLES)]
        for job in jobs:
            total.add(job.result())
    print(*(note for note in total.notes if note.startswith("table")), sep="\n", file=sys.stderr)
    return report(total)


if __name__ == "__main__":
    sys.exit(main())
