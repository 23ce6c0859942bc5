"""One worker of the embedded cluster, as a program. It exits when its parent does, however that dies."""

import asyncio
import logging
import os
import shutil
import sys
import threading


def _exit_with_parent(scratch: str) -> None:
    os.read(sys.stdin.fileno(), 1)  # the parent never writes, so this returns when the pipe closes
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


async def _serve(scheduler: str, scratch: str) -> None:
    from distributed import Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # the client reports a task's failure
    async with Worker(
        scheduler,
        nthreads=1,
        host="127.0.0.1",
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        memory_limit=0,  # results are a few numbers each, so there is nothing to spill
        local_directory=scratch,
    ) as worker:
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, args=sys.argv[2:], daemon=True).start()
    asyncio.run(_serve(*sys.argv[1:]))
