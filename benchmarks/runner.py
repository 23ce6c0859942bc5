"""Running cases so that one that fails, or is interrupted, costs no other its figures."""

import multiprocessing
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

import cem_pipeline as cem
from benchmarks import saved
from benchmarks.bench import Bench
from benchmarks.case import Case
from benchmarks.catalogue import BY_NAME
from benchmarks.pages import render, write_pages
from benchmarks.standings import DETAILS, STANDINGS, TIMES

_SPAWN = multiprocessing.get_context("spawn")
_SECONDS_TO_STOP = 5  # after one interrupt, in which a second one stops the remaining cases too


def run_tiny(cases: Sequence[Case]) -> list[str]:
    """Two processes share the cases, since most tiny work keeps one core busy. It returns the names of the failed."""
    names = [case.name for case in cases]
    with ProcessPoolExecutor(2, _SPAWN) as pool:
        return [name for failed in pool.map(_check_named, [names[::2], names[1::2]]) for name in failed]


def check_in_turn(cases: Sequence[Case]) -> list[str]:
    """Tiny cases in this process and on one cluster, which saves their starts. It returns the names of the failed."""
    failed = []
    with cem.Cluster(workers=2) as cluster, threadpool_limits(1):
        for case in cases:
            print(case.name, flush=True)
            with _scratch() as scratch:
                if not _passes(case, Bench(is_tiny=True, is_timed=False, scratch=Path(scratch), cluster=cluster)):
                    failed.append(case.name)
    return failed


def run_timed(cases: Sequence[Case], is_tiny: bool) -> list[str]:
    """Each in a fresh process, whose crash ends no other. It returns the names of those that fail."""
    failed = []
    for case in cases:
        print(f"\n{case.name}: {case.summary}" + f" (about {case.minutes} minutes)" * (not is_tiny), flush=True)
        started = time.monotonic()
        with _scratch() as scratch:
            process = _SPAWN.Process(target=_run_alone, args=(case.name, is_tiny, scratch))
            process.start()
            try:
                process.join()
            except KeyboardInterrupt:
                print(f"Skipping {case.name}. Interrupt again to stop the rest.", file=sys.stderr)
                time.sleep(_SECONDS_TO_STOP)
                process.terminate()
                process.join()
        if process.exitcode:
            failed.append(case.name)
        print(f"{case.name} ended after {(time.monotonic() - started) / 60:.1f} minutes", flush=True)
    return failed


def _check_named(names: list[str]) -> list[str]:
    return check_in_turn([BY_NAME[name] for name in names])


def _run_alone(name: str, is_tiny: bool, scratch: str) -> None:
    with cem.Cluster() as cluster:
        has_passed = _passes(BY_NAME[name], Bench(is_tiny, is_timed=True, scratch=Path(scratch), cluster=cluster))
    sys.exit(0 if has_passed else 1)


def _passes(case: Case, bench: Bench) -> bool:
    try:
        faults = _measure(case, bench)
    except Exception:
        faults = [traceback.format_exc()]
    for fault in faults:
        print(f"{case.name} failed: {fault}", file=sys.stderr, flush=True)
    return not faults


def _measure(case: Case, bench: Bench) -> list[str]:
    """Figures beyond their limits are saved too, since the tables must show what was measured."""
    warnings.simplefilter("ignore", cem.AccuracyWarning)  # the tables give the errors themselves
    origin = None if bench.is_tiny else saved.current_origin()
    rows = []
    for row in case.measure(bench):
        rows.append(row)
        if bench.is_timed:
            print(" ", row, flush=True)
    if origin:
        saved.save(case.name, saved.Figures(origin, rows))
        write_pages(saved.load_all())
    if bench.is_timed:
        for table in case.tables or (STANDINGS, TIMES, DETAILS):
            print(f"\n{render(table, rows)}\n", flush=True)
    return case.faults(rows)


def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="cem-benchmark-", ignore_cleanup_errors=True)
