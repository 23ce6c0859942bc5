"""The benchmarks' tables and arithmetic. Nothing here is timed, and `python -m benchmarks --tiny` runs the cases."""

import itertools
import math
import re

import numpy as np
import pytest
from support import ROOT

from benchmarks import pages, runner, saved
from benchmarks.case import Case
from benchmarks.catalogue import BY_NAME, HEADLINES
from benchmarks.cells import cell
from benchmarks.media.materials import cell_centres
from benchmarks.standings import standing


def test_the_tables_are_those_of_the_saved_figures():
    figures = saved.load_all()
    assert set(figures) <= set(BY_NAME)
    texts = pages.page_texts(figures)
    for path, text in texts.items():
        assert path.read_text(encoding="utf-8") == text, "run `python -m benchmarks --tables`"
    assert set((ROOT / pages.FOLDER).glob("*.md")) <= set(texts)


def test_the_manual_includes_only_tables_that_are_written():
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    included = re.findall(r"\{include\} (benchmarks/\S+)", manual)
    assert len(set(included)) == len(included) > 0
    assert {ROOT / "docs" / name for name in included} <= set(pages.page_texts({}))


def test_the_headline_cases_are_expected_within_half_an_hour():
    assert sum(case.minutes for case in HEADLINES) < 30


def test_break_even_is_the_first_survey_that_we_win():
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(200):
        once, shot, rival_shot = np.exp(rng.uniform([0, -5, -4], [5, 0, 2]))
        shots, traces = rng.integers(1, 300, 2).tolist()
        row = {"shots": shots, "traces": traces, "survey": once + shots * shot, "shot": shot, "rival_shot": rival_shot}
        wins = (count for count in range(1, 1000) if once + count * shot <= min(count, traces) * rival_shot)
        expected = next(wins, "never")
        assert standing(row)["break_even"] == expected
        outcomes.add(type(expected))
    assert outcomes == {int, str}


def test_figures_of_two_rivals_reach_one_line_of_the_readme(tmp_path):
    ours = {"title": "Rock", "error": 0.0084, "grid_error": 0.22, "shots": 1100, "receivers": 100, "traces": 100}
    ours |= {"survey": 25.0, "shot": np.float32(0.002)}
    rows = [ours | {"rival": "Slow", "rival_shot": 8.0}, ours | {"rival": "Quick", "rival_shot": 0.01}]
    origin = saved.Origin("abc1234", True, "2026-01-01", "a laptop", {})
    saved.save("channels", saved.Figures(origin, rows), tmp_path)
    (tmp_path / "README.md").write_text(f"Before\n{pages.README_START}\nstale\n{pages.README_END}\nAfter\n")

    pages.write_pages(saved.load_all(tmp_path), tmp_path)

    lines = (tmp_path / "README.md").read_text(encoding="utf-8").splitlines()
    assert (lines[0], lines[-1]) == ("Before", "After")
    assert "stale" not in lines
    assert "`channels`: measured at commit abc1234 with uncommitted changes (2026-01-01), on a laptop." in lines
    assert (
        "| Rock | 0.84% | 22% | Slow<br>Quick "
        "| **4,000×**<br>**5.0×** | 1,100 × 100 | **32×**<br>**0.040×** | 3<br>never |"
    ) in lines
    details = (tmp_path / pages.FOLDER / "race-details.md").read_text(encoding="utf-8").splitlines()
    assert "| Rock | Slow<br>Quick | 2.0 ms | 8.0 s<br>10 ms | 25 s | 800 s<br>1.0 s |" in details


@pytest.mark.parametrize(
    ("template", "value", "text"),
    [("time", 0.0996, "100 ms"), ("time", 1360, "1,360 s"), ("bytes", 5.8e8, "580 MB"), ("percent", 1.74, "174%")],
)
def test_figures_are_rounded_for_reading(template, value, text):
    assert cell(f"{{value:{template}}}", {"value": value}) == text


def test_a_case_that_breaks_or_is_absurd_fails_alone():
    def case(name, measure):
        return Case(name, "", 1, measure, limits={"error": 0.05})

    cases = [
        case("breaks", lambda bench: [{"error": 1 / 0}]),
        case("absurd", lambda bench: [{"error": 0.01}, {"error": 0.5}]),
        case("nan", lambda bench: [{"error": math.nan}]),
        case("silent", lambda bench: []),
        case("sound", lambda bench: [{"error": 0.01}]),
    ]
    assert runner.check_in_turn(cases) == ["breaks", "absurd", "nan", "silent"]


def test_no_two_shots_in_a_cube_coincide():
    for cells, count in itertools.product((112, 160), (128, 512, 1024)):
        assert len(np.unique(cell_centres((cells,) * 3, 1.0, 0.03, count), axis=0)) == count
