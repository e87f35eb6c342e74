"""python -m tests.benchmarks PEER_PYTHON [NAME...] prints the table of docs/speed.md."""

import os
import sys

for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{library}_NUM_THREADS"] = "1"


def main(peer_python, *names):
    from tests.benchmarks import equal_error, filters, numerics, race, studies
    from tests.benchmarks.common import Peer

    peer, rivals = Peer(peer_python, "peer.py"), Peer(peer_python, "rivals.py")
    benchmarks = {
        "race": lambda: race.to_an_error(rivals),
        "likelihood": lambda: race.to_a_variance(rivals),
        "step": race.step_cost,
        "peer": lambda: filters.against_peer(peer),
        "plain": filters.against_plain,
        "candidate": filters.candidate_cost,
        "sampler": numerics.sampler,
        "reference": numerics.reference_solver,
        "records": numerics.hard_records,
        "norm": numerics.norm,
        "scaling": filters.scaling,
        "equal-error": lambda: equal_error.against_adaptive(peer),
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
        rivals.close()


main(*sys.argv[1:])
