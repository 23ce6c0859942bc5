"""The picture of all races: the speed-up of a further shot beside that of the whole survey."""

import textwrap
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.case import Row
from benchmarks.cells import rounded
from benchmarks.standings import standing

_MARKS: dict[str, dict[str, Any]] = {
    "survey_speed_up": {"label": "The whole survey, with our build", "color": "#d95f02", "marker": "s"},
    "shot_speed_up": {"label": "A further shot", "color": "#1f6fb2", "marker": "o"},
}
_BESIDE_A_MARK: dict[str, Any] = {
    "textcoords": "offset points",
    "va": "center",
    "bbox": {"color": "white", "pad": 0},  # hides the line at 1×
}
_LABEL_WIDTH = 48


def plot_races(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(9, 1.4 + 0.62 * len(rows)), layout="constrained")
    axes = figure.subplots()
    standings = [standing(row) for row in rows]
    places = range(len(rows))
    for place, each in enumerate(standings):
        low, high = sorted(each[key] for key in _MARKS)
        axes.plot([low, high], [place, place], color="0.8", zorder=1)
        for ratio, offset, side in ((low, -7, "right"), (high, 7, "left")):
            axes.annotate(f"{rounded(ratio)}×", (ratio, place), (offset, 0), ha=side, **_BESIDE_A_MARK)
    for key, style in _MARKS.items():
        axes.scatter([each[key] for each in standings], places, zorder=2, **style)
    axes.axvline(1, color="0.3", linewidth=0.8, zorder=0)
    axes.set_xscale("log")
    axes.margins(x=0.15)
    axes.xaxis.set_major_formatter("{x:,g}×")
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("Speed-up. Left of the line, the rival is faster.")
    labels = [textwrap.fill(f"{row['title']}. Rival: {row['rival']}", _LABEL_WIDTH) for row in rows]
    axes.set_yticks(places, labels, fontsize=9)
    axes.set_ylim(len(rows) - 0.5, -0.6)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)
