"""Running a program, and measuring its time and the peak memory of its processes."""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_POLL_SECONDS = 0.005
_POLLS_FOR_EACH_SAMPLE = 50  # of the memory, which takes far longer to read
_GRACE_SECONDS = 20


@dataclass(frozen=True)
class Run:
    seconds: float
    client_bytes: int = 0  # the peak of the resident memory
    worker_bytes: int = 0  # the largest worker's peak
    total_bytes: int = 0  # the sum of all the peaks


def run_python(arguments: Sequence[object], is_done: Callable[[], bool] = lambda: False) -> Run:
    """Run Python to its end, or until `is_done`. A failure raises RuntimeError with the program's messages."""
    program = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as messages:
        started = time.perf_counter()
        process = psutil.Popen(program, stdout=messages, stderr=subprocess.STDOUT)
        try:
            peaks = _watch(process, is_done)
            seconds = time.perf_counter() - started
            has_failed = bool(process.poll())
        finally:
            stop(process)
        if has_failed:
            messages.seek(0)
            raise RuntimeError(f"{' '.join(program)} failed:\n{messages.read()}")
    total = sum(peaks.values())
    client = peaks.pop(process.pid)
    return Run(seconds, client, max(peaks.values(), default=0), total)


def stop(process: psutil.Popen) -> None:
    """Interrupt a process, and end whichever of it and its children do not leave."""
    if process.poll() is not None:
        return
    members = [process, *process.children(recursive=True)]
    process.send_signal(signal.SIGINT)
    with suppress(psutil.TimeoutExpired):
        process.wait(_GRACE_SECONDS)
    for member in members:
        with suppress(psutil.NoSuchProcess):
            member.kill()


def _watch(process: psutil.Popen, is_done: Callable[[], bool]) -> dict[int, int]:
    peaks = {process.pid: 0}
    polls = 0
    while process.poll() is None and not is_done():
        if polls % _POLLS_FOR_EACH_SAMPLE == 0:
            with suppress(psutil.Error):
                for member in (process, *process.children()):
                    peaks[member.pid] = max(peaks.get(member.pid, 0), _peak_bytes(member))
        polls += 1
        time.sleep(_POLL_SECONDS)
    return peaks


def _peak_bytes(process: psutil.Process) -> int:
    """The kernel's own high-water mark where there is one, which sampling cannot miss."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return 1024 * int(line.split()[1])
    return int(process.memory_info().rss)
