"""How commands report: messages go to standard error, and a failure becomes one line and an exit status."""

import _thread
import functools
import json
import logging
import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec

from cem_pipeline.support.errors import HOW_TO_RESUME, AccuracyWarning, CemError, InputError, in_a_command
from cem_pipeline.support.extras import import_quickly

P = ParamSpec("P")
log = logging.getLogger("cem_pipeline")
# These log tracebacks for failures that we explain in one line, and for the races of an interrupted shutdown.
_DASK_LOGGERS = ("distributed.client", "distributed.scheduler", "distributed.batched")
_REPEAT_SECONDS = 0.01  # by which the finalizer has returned


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        # The stream is looked up each time, because a progress bar redirects it while it shows.
        print(prefix + record.getMessage(), file=sys.stderr)


def reported(command: Callable[P, None], needs: str = "cem_pipeline.api") -> Callable[P, None]:
    """Wrap a command so that it prints its messages, and exits with 2 for bad input or 1 for any other failure."""

    @functools.wraps(command)
    def run(*arguments: P.args, **options: P.kwargs) -> None:
        import_quickly(needs)
        with _command_logging():
            try:
                with _interruptible(), warnings.catch_warnings():
                    warnings.simplefilter("default", AccuracyWarning)
                    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
                    command(*arguments, **options)
            except (Exception, KeyboardInterrupt) as error:
                if _is_debugging():
                    raise
                print(f"error: {_explain(error)}", file=sys.stderr)
                sys.exit(2 if isinstance(error, InputError) else 1)

    return run


@contextmanager
def _command_logging() -> Iterator[None]:
    """Send the package's log to standard error, word messages with the command's flags, and quieten Dask."""
    handler = _StandardError()
    earlier_level = log.level
    token = in_a_command.set(True)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    for name in _DASK_LOGGERS:
        logging.getLogger(name).addFilter(_is_debugging)
    try:
        yield
    finally:
        in_a_command.reset(token)
        log.removeHandler(handler)
        log.setLevel(earlier_level)
        for name in _DASK_LOGGERS:
            logging.getLogger(name).removeFilter(_is_debugging)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C unwind the work. Before and after it, the program's own handler ends the process at once."""
    earlier = signal.getsignal(signal.SIGINT)
    if earlier in (signal.SIG_IGN, signal.default_int_handler, None):
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.unraisablehook = _repeat_lost_interrupt
    try:
        yield
    finally:
        sys.unraisablehook = sys.__unraisablehook__
        signal.signal(signal.SIGINT, earlier)


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that arrives in a finalizer, or in Dask's callback from the garbage collector."""
    if lost.exc_type is KeyboardInterrupt:
        _thread.start_new_thread(_interrupt_soon, ())  # Thread.start waits, and would lose the Ctrl-C again
    else:
        sys.__unraisablehook__(lost)


def _interrupt_soon() -> None:
    time.sleep(_REPEAT_SECONDS)
    os.kill(os.getpid(), signal.SIGINT)


def print_json(document: object) -> None:
    print(json.dumps(_finite(document), indent=2))


def _is_debugging(_: object = None) -> bool:
    return bool(os.environ.get("CEM_DEBUG"))


def _explain(error: BaseException) -> str:
    if isinstance(error, CemError | OSError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return f"interrupted. {HOW_TO_RESUME}"
    return f"{type(error).__name__}: {error} (set CEM_DEBUG=1 for the traceback)"


def _finite(value: object) -> object:
    """Replace infinities and NaN, which JSON lacks, with None."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
