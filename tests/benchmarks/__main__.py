"""python -m tests.benchmarks PEER_PYTHON [NAME...] prints the table of docs/speed.md."""

import os
import sys

for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{library}_NUM_THREADS"] = "1"


def main(peer_python, *names):
    from tests.benchmarks import equal_error, filters, numerics, studies
    from tests.benchmarks.common import Peer

    peer = Peer(peer_python)
    benchmarks = {
        "peer": lambda: filters.against_peer(peer),
        "plain": filters.against_plain,
        "candidate": filters.candidate_cost,
        "sampler": numerics.sampler,
        "reference": numerics.reference_solver,
        "records": numerics.hard_records,
        "norm": numerics.norm,
        "scaling": filters.scaling,
        "equal-error": lambda: equal_error.against_adaptive(peer),
        "shortcut": lambda: equal_error.against_shortcut(peer),
        "orders": equal_error.resamplers_orders,
        "visit": filters.visit_cost,
        "small": filters.small_clouds,
        "compile": filters.compile_time,
        "help": studies.help_time,
        "paths": studies.more_paths,
        "exact": numerics.exact_ladder,
        "units": studies.other_units,
        "study": studies.against_release,
    }
    print("| what | measured | target |\n|---|---|---|")
    try:
        for name in names or benchmarks:
            benchmarks[name]()
    finally:
        peer.close()


main(*sys.argv[1:])
