"""What each local worker does as it starts. Dask loads this module for that."""

import gc
import multiprocessing
import os
import subprocess
from typing import Any


def dask_setup(worker: Any) -> None:
    gc.set_threshold(100_000)  # Numba's compiler is a tenth faster with fewer collections
    # The user's code should start processes as it would anywhere else.
    multiprocessing.set_start_method(None, force=True)
    os.environ.pop("PYTHONSAFEPATH", None)
    if os.name == "posix":
        _end_with_the_client()


def _end_with_the_client() -> None:
    """Leave Ctrl-C to the client. When that ends, kill this worker and all that it has started.

    Dask's own watch is a thread, which cannot run while compiled code holds Python's lock. This is
    a shell that reads a pipe, which the client holds open and never writes to.
    """
    client = multiprocessing.parent_process()
    assert client is not None
    os.setsid()
    subprocess.Popen(["/bin/sh", "-c", "read line; kill -s KILL 0"], stdin=client.sentinel)
