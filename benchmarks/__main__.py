"""Run benchmarks, save their figures in benchmarks/figures, and rewrite the tables of the manual and the README."""

import argparse
import sys

from benchmarks import saved
from benchmarks.catalogue import BY_NAME, CASES, HEADLINES
from benchmarks.pages import case_list, write_pages
from benchmarks.runner import run_timed, run_tiny


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help="the default is the headline cases; `all` is every one"
    )
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--list", action="store_true", help="list the cases, with the minutes that each takes")
    modes.add_argument("--tables", action="store_true", help="only rewrite the tables from the saved figures")
    modes.add_argument("--tiny", action="store_true", help="check every case at a tiny size, without rivals or timing")
    modes.add_argument("--rehearse", action="store_true", help="run at a tiny size with the rivals, and save nothing")
    arguments = parser.parse_args()

    unknown = [name for name in arguments.cases if name not in (*BY_NAME, "all")]
    if unknown:
        parser.error(f"there is no case {unknown[0]}. The cases are {', '.join(BY_NAME)} and all")
    if "all" in arguments.cases:
        cases = CASES
    else:
        cases = [BY_NAME[name] for name in arguments.cases] or (CASES if arguments.tiny else HEADLINES)

    if arguments.list:
        print(case_list())
    elif arguments.tables:
        write_pages(saved.load_all())
    else:
        failed = run_tiny(cases) if arguments.tiny else run_timed(cases, is_tiny=arguments.rehearse)
        if failed:
            sys.exit(f"These cases failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
