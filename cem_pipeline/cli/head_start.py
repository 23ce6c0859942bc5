"""Starting a worker before a command's imports, which would leave all cores but one idle for a second."""

import functools
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import ParamSpec

from cem_pipeline.runtime.embedded import spare_worker

P = ParamSpec("P")


def with_head_start(command: Callable[P, None]) -> Callable[P, None]:
    """Wrap a command that may need local workers. Only one is started, since only the plan will tell how many."""

    @functools.wraps(command)
    def run(*arguments: P.args, **options: P.kwargs) -> None:
        may_need_workers = not (options.get("dry_run") or options.get("scheduler"))
        has_idle_core = "cem_pipeline.api" not in sys.modules and (os.cpu_count() or 1) > 1
        with spare_worker() if may_need_workers and has_idle_core else nullcontext():
            command(*arguments, **options)

    return run
