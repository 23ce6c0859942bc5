"""Messages and progress bars. Both appear when the `cem_pipeline` logger is enabled for INFO.

In a notebook the bars appear unless it is set to a higher level.
"""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from cem_pipeline.support.limits import format_seconds

log = logging.getLogger("cem_pipeline")

_SECONDS_BETWEEN_LINES = 10.0  # in a log file
_SECONDS_BETWEEN_FRAMES = 0.2  # in a notebook
_TELLING_SHARE = 0.02  # before this much is done, the time spent is mostly that of starting
_bar_is_showing = ContextVar("bar_is_showing", default=False)


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with each amount of work done. Only the outermost bar is shown."""
    in_notebook = _is_notebook() and (not log.level or log.level <= logging.INFO)
    if _bar_is_showing.get() or not (in_notebook or log.isEnabledFor(logging.INFO)):
        yield lambda amount: None
        return
    console = Console(stderr=True)
    showing = _bar_is_showing.set(True)
    try:
        if in_notebook:
            with _notebook_bar(label, total) as advance:
                yield advance
        elif console.is_terminal:
            with _terminal_bar(label, total, console) as advance:
                yield advance
        else:
            yield _line_by_line(label, total)
    finally:
        _bar_is_showing.reset(showing)


def _is_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def _terminal_bar(label: str, total: float, console: Console) -> Iterator[Callable[[float], None]]:
    columns = [
        TextColumn(label, markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("left"),
    ]
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


@contextmanager
def _notebook_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """A bar in plain HTML, which needs no widgets. Work that is over in a moment shows none."""
    display = sys.modules["IPython.display"].display
    output = None
    done = 0.0
    shown = time.monotonic()

    def show() -> None:
        nonlocal output, shown
        shown = time.monotonic()
        share = done / (total or 1)
        forms = {
            "text/html": f'{label} <progress value="{share:.3f}"></progress> {share:.0%}',
            "text/plain": f"{label}: {share:.0%}",
        }
        if output is None:
            output = display(forms, raw=True, display_id=True)
        else:
            output.update(forms, raw=True)

    def advance(amount: float) -> None:
        nonlocal done
        done += amount
        if time.monotonic() - shown >= _SECONDS_BETWEEN_FRAMES:
            show()

    yield advance
    if output is not None:
        show()


def _line_by_line(label: str, total: float) -> Callable[[float], None]:
    """Progress for log files, where a bar cannot be redrawn."""
    started = reported = time.monotonic()
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done, reported
        done += amount
        now = time.monotonic()
        if done and now - reported >= _SECONDS_BETWEEN_LINES:
            reported = now
            share = done / total
            left = f", about {format_seconds((now - started) * max(1 / share - 1, 0))} left"
            log.info("%s: %.0f%%%s", label, 100 * share, left if share >= _TELLING_SHARE else "")

    return advance
