"""A local worker process: python -m ratestudy.study.worker ADDRESS FOLDER."""

import asyncio
import logging
import os
import shutil
import sys
import threading


def _exit_with_parent(folder: str) -> None:
    """The parent holds the other end of standard input, which closes however the parent ends."""
    while os.read(0, 1):
        pass
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


async def _serve(address: str, folder: str) -> None:
    from distributed import Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    async with Worker(
        address, nthreads=1, memory_limit=0, local_directory=folder, **loopback
    ) as worker:
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, args=(sys.argv[2],), daemon=True).start()
    asyncio.run(_serve(*sys.argv[1:]))
