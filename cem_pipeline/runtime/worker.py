"""One worker of the embedded cluster, as a program. It exits when its parent does, however that dies."""

import asyncio
import logging
import os
import queue
import shutil
import sys
import threading

from cem_pipeline.support.extras import import_quickly

_LONGEST_ADDRESS = 256  # bytes


def _take_standard_input() -> int:
    """Move the parent's pipe to a descriptor of its own, and leave standard input empty.

    On Windows, loading a library such as NumPy's hangs for as long as another thread waits on standard input.
    """
    pipe = os.dup(sys.stdin.fileno())
    with open(os.devnull) as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return pipe


def _follow_parent(pipe: int, address: "queue.SimpleQueue[str]", scratch: str) -> None:
    """Pass on the scheduler's address from the parent's pipe, and end this process when the parent closes it.

    The parent writes nothing after the address, so the second read returns only when the pipe closes.
    """
    line = os.read(pipe, _LONGEST_ADDRESS)
    if line:
        address.put(line.decode())
        os.read(pipe, 1)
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
    parent = _take_standard_input()
    import_quickly("distributed", "cem_pipeline.offline.tasks")  # while the parent is still starting its scheduler
    scheduler: "queue.SimpleQueue[str]" = queue.SimpleQueue()
    threading.Thread(target=_follow_parent, args=(parent, scheduler, sys.argv[1]), daemon=True).start()
    asyncio.run(_serve(scheduler.get(), sys.argv[1]))
