"""python -m tests.benchmarks PEER_PYTHON [NAME...] measures speed, into results/speed.json.

Each benchmark yields records of plain numbers. They replace its earlier ones, together with the
machine that they were taken on. `tests.manual` makes the tables of docs/speed.md from them.
"""

import json
import os
import sys

for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{library}_NUM_THREADS"] = "1"


def main(peer_python, *names):
    from tests.benchmarks import checks, equal_error, filters, numerics, race, studies
    from tests.benchmarks.common import Peer, store

    peer = Peer(peer_python, "peer.py")
    rivals = Peer(peer_python, "rivals.py")
    benchmarks = {
        "race": lambda: race.to_an_error(rivals),
        "headline": lambda: race.headline(rivals),
        "likelihood": lambda: race.to_a_variance(rivals),
        "equal-error": lambda: equal_error.against_adaptive(peer),
        "peer": lambda: filters.against_peer(peer),
        "sampler": numerics.sampler,
        "reference": numerics.reference_solver,
        "records": numerics.hard_records,
        "norm": numerics.norm,
        "reach": numerics.tolerance_in_reach,
        "exact": numerics.exact_ladder,
        "scaling": filters.scaling,
        "memory": filters.peak_memory,
        "compile": filters.compile_time,
        "check": checks.overhead,
        "check-functions": checks.on_four_functions,
        "growth": studies.growth,
        "units": studies.other_units,
        "orders": equal_error.resamplers_orders,
    }
    try:
        if unknown := [name for name in names if name not in benchmarks]:
            sys.exit(f"No benchmark is named {unknown[0]}. There are: {', '.join(benchmarks)}")
        for name in names or benchmarks:
            records = []
            for record in benchmarks[name]():
                print(name, json.dumps(record, ensure_ascii=False), flush=True)
                records.append(record)
            store(name, records)
    finally:
        peer.close()
        rivals.close()


main(*sys.argv[1:])
