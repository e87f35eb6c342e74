"""A local worker process: python -m ratestudy.execution.worker ADDRESS FOLDER NOTICEBOARD."""

import asyncio
import gc
import logging
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from ratestudy.execution.activity import NOTICEBOARD


def _stop_the_clock_while_compiling() -> None:
    from numba.core import event

    class Listener(event.Listener):
        depth = 0

        def on_start(self, _: Any) -> None:
            self.depth += 1
            if self.depth == 1:
                NOTICEBOARD.pause()

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            if self.depth == 0:
                NOTICEBOARD.resume()

    event.register("numba:compiler_lock", Listener())


async def _serve(address: str, folder: str) -> None:
    import dask
    from distributed import Worker

    from ratestudy.execution.cluster import local_security

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(
        {"distributed.worker.http.routes": [], "distributed.worker.profile.enabled": False}
    )
    async with Worker(
        address,
        nthreads=1,
        memory_limit=0,
        local_directory=folder,
        security=local_security(folder),
        protocol="tls://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        dashboard=False,
    ) as worker:
        await worker.finished()


def main(address: str, folder: str, noticeboard: str) -> None:
    gc.set_threshold(100_000)  # Numba's compiler is a tenth faster with fewer collections
    NOTICEBOARD.open(Path(noticeboard))
    with suppress(ImportError, AttributeError, ValueError):  # if Numba no longer has the event
        _stop_the_clock_while_compiling()
    asyncio.run(_serve(address, folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
