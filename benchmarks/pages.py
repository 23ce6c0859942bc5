"""The tables and the plot in docs/benchmarks, and the README's headlines, all from the saved figures."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.bench import ROOT
from benchmarks.case import Case, Row, Table
from benchmarks.catalogue import CASES, HEADLINES
from benchmarks.cells import cell, markdown
from benchmarks.plot import plot_races
from benchmarks.saved import Figures, Origin
from benchmarks.standings import DETAILS, STANDINGS, TIMES

FOLDER = Path("docs", "benchmarks")
README_START = "<!-- headlines -->"
README_END = "<!-- end of headlines -->"

_RACES = [case for case in CASES if not case.tables]


def write_pages(saved: Mapping[str, Figures], root: Path = ROOT) -> None:
    (root / FOLDER).mkdir(parents=True, exist_ok=True)
    for path, text in page_texts(saved, root).items():
        path.write_text(text, encoding="utf-8")
    plot_races(_rows(_RACES, saved), root / FOLDER / "races.png")


def page_texts(saved: Mapping[str, Figures], root: Path = ROOT) -> dict[Path, str]:
    """What each file should hold."""
    large_races = [case for case in _RACES if case not in HEADLINES]
    texts = {
        "cases": case_list(),
        "headlines": _section([STANDINGS], HEADLINES, saved),
        "large-races": _section([STANDINGS], large_races, saved),
        "race-details": _section([TIMES, DETAILS], _RACES, saved),
    }
    texts |= {case.name: _section(case.tables, [case], saved) for case in CASES if case.tables}
    pages = {root / FOLDER / f"{name}.md": text + "\n" for name, text in texts.items()}

    readme = root / "README.md"
    before, start, rest = readme.read_text(encoding="utf-8").partition(README_START)
    _, end, after = rest.partition(README_END)
    if end:
        pages[readme] = f"{before}{start}\n\n{texts['headlines']}\n\n{end}{after}"
    return pages


def case_list() -> str:
    lines = [["Case", "Runs", "Minutes", "Measures"]]
    for case in CASES:
        lines.append(
            [f"`{case.name}`", "By default" if case in HEADLINES else "On request", str(case.minutes), case.summary]
        )
    return markdown(lines)


def render(table: Table, rows: list[Row]) -> str:
    """Neighbouring rows with the same first cell share a line, as the rivals of one race do."""
    lines = [list(table.columns)]
    first_template = next(iter(table.columns.values()))
    for row in rows:
        if not cell(first_template, row):
            continue
        figures = row | table.derive(row)
        line = [cell(template, figures) for template in table.columns.values()]
        if line[0] == lines[-1][0]:
            line = [old if old == new else f"{old}<br>{new}" for old, new in zip(lines.pop(), line, strict=True)]
        lines.append(line)
    return markdown(list(zip(*lines, strict=True)) if table.is_transposed else lines)


def _section(tables: Sequence[Table], cases: Sequence[Case], saved: Mapping[str, Figures]) -> str:
    """The tables, and where their figures come from."""
    rows = _rows(cases, saved)
    names_by_origin = defaultdict(list)
    for case in cases:
        origin = _describe(saved[case.name].origin) if case.name in saved else "not measured yet"
        names_by_origin[origin].append(f"`{case.name}`")
    origins = "\n".join(f"{', '.join(names)}: {origin}." for origin, names in names_by_origin.items())
    return "\n\n".join([*(render(table, rows) for table in tables if rows), origins])


def _rows(cases: Sequence[Case], saved: Mapping[str, Figures]) -> list[Row]:
    return [row for case in cases if case.name in saved for row in saved[case.name].rows]


def _describe(origin: Origin) -> str:
    changes = " with uncommitted changes" if origin.is_dirty else ""
    return f"measured at commit {origin.commit}{changes} ({origin.date}), on {origin.machine}"
