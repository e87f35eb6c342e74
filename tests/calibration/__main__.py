"""python -m tests.calibration [SEED...] scores the harness, into results/calibration.json."""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import ratestudy as rs
from tests.calibration.scenarios import COUNT, draw, templates
from tests.calibration.tables import score_table
from tests.calibration.tally import Tally, store
from tests.calibration.targets import report
from tests.calibration.trial import score

TABLES = 1000
SEEDS = 20261224, 20261225  # no rule was tuned on these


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


def tally_of(seed, only, folder):
    indices = only or range(-len(list(templates(seed))), COUNT)
    total = Tally()
    with ProcessPoolExecutor() as pool:
        jobs = [pool.submit(run_scenario, seed, index, folder) for index in indices]
        jobs += [pool.submit(score_table, seed, k) for k in range(0 if only else TABLES)]
        for job in jobs:
            total.add(job.result())
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=SEEDS)
    parser.add_argument("--only", type=int, nargs="+", help="scenarios, by index; stores nothing")
    parser.add_argument("--keep", type=Path, help="keep results here, to score them again later")
    options = parser.parse_args()
    total = Tally()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in options.seeds:
            total.add(tally_of(seed, options.only, (options.keep or Path(scratch)) / str(seed)))
    print(*(note for note in total.notes if note.startswith("table")), sep="\n", file=sys.stderr)
    if not options.only:
        store(options.seeds, total)
    return report(total)


if __name__ == "__main__":
    sys.exit(main())
