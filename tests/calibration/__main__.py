"""python -m tests.calibration [SEED] scores the harness, into results/calibration.json."""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import ratestudy as rs
from ratestudy.study.templates import TEMPLATES
from tests.calibration import filters, repeats, scenarios, smoothing, state_spaces
from tests.calibration.tables import score_tables
from tests.calibration.tally import Tally, store
from tests.calibration.targets import report
from tests.calibration.trial import score

SEED = 20270201  # no rule was tuned on it


def on_filters(seed, index, folder):
    case = filters.draw_case(seed, index)
    return case.name, filters.score_case(case, folder)


def on_templates(seed, index, folder):
    scenario = scenarios.as_shipped(TEMPLATES[index], seed)
    return scenario.name, score(scenario, folder)


def on_the_paper(seed, index, folder):
    scenario = scenarios.draw(seed, index)
    return scenario.name, score(scenario, folder, follows_advice=index % 10 == 1)


def on_repeats(seed, index, folder):
    return "right filters", repeats.score_repeats(seed, index)


def on_tables(seed, index, folder):
    return "a hundred", score_tables(seed, range(100 * index, 100 * index + 100))


PARTS = {
    "filters": (on_filters, len(filters.DRAWS)),
    "state-spaces": (state_spaces.score_state_space, state_spaces.COUNT),
    "pairs": (state_spaces.score_pair, state_spaces.PAIRS),
    "smoothers": (smoothing.score_study, smoothing.STUDIES),
    "templates": (on_templates, len(TEMPLATES)),
    "paper": (on_the_paper, scenarios.COUNT),
    "repeats": (on_repeats, repeats.MODELS),
    "tables": (on_tables, 6),
}


def run_job(part, seed, index, folder):
    started = time.monotonic()
    try:
        name, tally = PARTS[part][0](seed, index, folder / f"{part}-{index}")
        tally.count(("refused",), False)
    except (rs.RatestudyError, AssertionError) as error:  # as when a population passes its cap
        name, tally = "refused", Tally()
        tally.count(("refused",), True, str(error)[:300])
    heading = f"{part} {index}, {name} ({time.monotonic() - started:.0f} s)"
    print(heading, *tally.notes, sep="\n  ", file=sys.stderr, flush=True)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=SEED)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="some parts; stores nothing")
    parser.add_argument("--keep", type=Path, help="keep results here, to score them again later")
    options = parser.parse_args()
    total = Tally()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        folder = (options.keep or Path(scratch)) / str(options.seed)
        jobs = [
            pool.submit(run_job, part, options.seed, index, folder)
            for part in options.only or PARTS
            for index in range(PARTS[part][1])
        ]
        for job in jobs:
            total.add(job.result())
    if not options.only:
        store(options.seed, total)
    return report(total)


if __name__ == "__main__":
    sys.exit(main())
