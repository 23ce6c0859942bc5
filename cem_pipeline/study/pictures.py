"""A study's pictures: its convergence, and the fields of chosen cases."""

import itertools
import re
import textwrap
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from cem_pipeline.analysis.drawing import panels
from cem_pipeline.analysis.plot import plot
from cem_pipeline.results.opening import open_result
from cem_pipeline.study.cases import Case
from cem_pipeline.study.error_tables import (
    abscissa,
    abscissa_name,
    convergence_dim,
    error_names,
    final,
    label,
    lines_along,
)
from cem_pipeline.study.sweep import Sweep

# Open markers of several shapes keep lines apart that coincide.
_STYLES = ("o-", "s--", "^-.", "x:", "D-")


def study_pictures(sweep: Sweep, cases: list[Case], study: xr.Dataset) -> dict[str, Callable[[], Figure]]:
    """Each picture's file name, and how to draw it."""
    pictures: dict[str, Callable[[], Figure]] = {"convergence.png": partial(_plot_convergence, study)}
    if (wanted := sweep.table.figures) is None:
        return pictures
    has_plane = open_result(cases[0].run.location.url).kappa.ndim > 1
    kinds = ["pressure", "velocity"] * ("pressure" in study and has_plane) + ["gather"] * ("traces" in study)
    for case in cases:
        labels, run = sweep.labels_at(case.index), case.run.location.url
        if any(labels[key] != value for key, value in wanted.items()):
            continue
        name = "-".join(re.sub(r"[^\w.+-]+", "_", label(value)).strip("_")[:50] for value in labels.values())
        name += "" if f"{(kinds or ['medium'])[0]}-{name}.png" not in pictures else f"-{len(pictures)}"
        if has_plane:
            source = run if case.basis is None or "traces" in study else case.basis.location.url
            pictures[f"medium-{name}.png"] = partial(plot, source, kind="medium")
        for kind in kinds:
            pictures[f"{kind}-{name}.png"] = partial(plot, run, kind=kind, reference=case.reference.location.url)
    return pictures


def _plot_convergence(study: xr.Dataset) -> Figure:
    """Errors at the last time against the first numeric key, with a line for each value of the others."""
    fitted, errors = convergence_dim(study), error_names(study)
    along = fitted or str(study.unknowns.dims[0])
    is_numeric = abscissa(study, along).dtype.kind in "if"
    lines = dict(lines_along(study, along))
    figure, axes = panels(len(errors), 1.0)
    figure.set_figheight(figure.get_figheight() + 0.2 * len(lines))
    for name, panel in zip(errors, axes, strict=True):
        legends = []
        for (title, line), style in zip(lines.items(), itertools.cycle(_STYLES)):
            x = abscissa(line, along).values if is_numeric else np.arange(line.sizes[along])
            y = 100 * final(line[name])
            slope = f"slope {line[f'{name}_slope'].item():.2f}" if fitted else ""
            legend = textwrap.fill(": ".join(filter(None, (title, slope))) or name, 60)
            legends.append(_as_text(legend))
            panel.plot(np.sort(x), y.where(y > 0).values[np.argsort(x)], style, fillstyle="none")
        panel.set(xlabel=_as_text(abscissa_name(study, along)), ylabel=f"{name} error (%)", title=_when(study[name]))
        _mark_abscissa(panel, abscissa(study, along), logarithmic=fitted is not None)
        _mark_errors(panel)
        panel.legend(
            panel.lines, legends, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False
        )
    return figure


def _as_text(words: str) -> str:
    """Matplotlib reads what lies between dollar signs as a formula, and may hide a label that starts with _."""
    return " " * words.startswith("_") + words.replace("$", r"\$")


def _when(errors: xr.DataArray) -> str:
    if "time" not in errors.dims:
        return "all times"
    return f"t = {errors.time[-1].item():g}" if errors.isel(time=-1).notnull().all() else "each case's last snapshot"


def _mark_abscissa(panel: Axes, values: xr.DataArray, logarithmic: bool) -> None:
    if values.dtype.kind not in "if":
        names = [textwrap.fill(label(value), max(50 // values.size, 8)) for value in values.values.tolist()]
        panel.set_xticks(range(values.size), [_as_text(name) for name in names], fontsize="small")
        panel.margins(x=0.5 / values.size)
    elif logarithmic:
        ticks = np.unique(values.values[np.isfinite(values.values)])
        panel.set_xscale("log")
        panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        panel.set_xticks([], minor=True)


def _mark_errors(panel: Axes) -> None:
    """A logarithmic axis with plain numbers."""
    if not np.isfinite(panel.dataLim.ymax):
        panel.text(0.5, 0.5, "no error is above zero", ha="center", transform=panel.transAxes)
        return
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    steps = (1, 2, 3, 5, 7) if high < 30 * low else (1, 2, 5) if high < 1e3 * low else (1,)
    panel.yaxis.set_major_locator(MaxNLocator(6) if high < 6 * low else LogLocator(subs=steps))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.yaxis.set_minor_formatter(NullFormatter())
    panel.grid(alpha=0.3)
