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
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from cem_pipeline.analysis.drawing import panels
from cem_pipeline.analysis.plot import plot
from cem_pipeline.results.layout import result_axes
from cem_pipeline.results.opening import open_result
from cem_pipeline.results.summaries import summary_fields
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
_LONGEST_NAME_PART = 50  # characters of each swept value in a file's name
_LEGEND_WIDTH = 60  # characters
_LEGEND_LINE_HEIGHT = 0.2  # inches


def study_pictures(sweep: Sweep, cases: list[Case], study: xr.Dataset) -> dict[str, Callable[[], Figure]]:
    """Return a function that draws each picture, by the name of its file."""
    pictures: dict[str, Callable[[], Figure]] = {"convergence.png": partial(_plot_convergence, study)}
    wanted = sweep.table.figures
    if wanted is None:
        return pictures
    is_2d_or_3d = len(result_axes(open_result(cases[0].run.location.url))) > 1
    kinds = [field for field in ("pressure", "velocity", "displacement") if field in study and is_2d_or_3d]
    has_traces = any(name.startswith("traces") and not name.endswith("_steady") for name in error_names(study))
    if has_traces:
        kinds.append("gather")
    if is_2d_or_3d:
        kinds += [name for name in summary_fields(open_result(cases[0].run.location.url)) if "_phase" not in name]
    first_kind = kinds[0] if kinds else "medium"
    for case in cases:
        labels = sweep.labels_at(case.index)
        if any(labels[key] != value for key, value in wanted.items()):
            continue
        name = "-".join(map(_name_part, labels.values()))
        if f"{first_kind}-{name}.png" in pictures:  # different labels may give the same name
            name += f"-{len(pictures)}"
        run = case.run.location.url
        if is_2d_or_3d:
            source = run if case.basis is None or has_traces else case.basis.location.url
            pictures[f"medium-{name}.png"] = partial(plot, source, kind="medium")
        for kind in kinds:
            pictures[f"{kind}-{name}.png"] = partial(plot, run, kind=kind, reference=case.reference.location.url)
    return pictures


def _name_part(value: object) -> str:
    """Return a swept value in characters that are safe in a file's name."""
    return re.sub(r"[^\w.+-]+", "_", label(value)).strip("_")[:_LONGEST_NAME_PART]


def _plot_convergence(study: xr.Dataset) -> Figure:
    """Plot the errors at the last time against the first numeric key, with a line for each value of the others."""
    fitted = convergence_dim(study)
    along = fitted or str(study.unknowns.dims[0])
    is_numeric = abscissa(study, along).dtype.kind in "if"
    errors = error_names(study)
    lines = dict(lines_along(study, along))
    figure, axes = panels(len(errors), 1.0)
    figure.set_figheight(figure.get_figheight() + _LEGEND_LINE_HEIGHT * len(lines))
    for name, panel in zip(errors, axes, strict=True):
        legends = []
        for (title, line), style in zip(lines.items(), itertools.cycle(_STYLES)):
            x = abscissa(line, along).values if is_numeric else np.arange(line.sizes[along])
            percent = 100 * final(line[name])
            y = percent.where(percent > 0).values  # the axis is logarithmic
            order = np.argsort(x)
            panel.plot(x[order], y[order], style, fillstyle="none")
            slope = f"slope {line[f'{name}_slope'].item():.2f}" if fitted else ""
            legend = ": ".join(part for part in (title, slope) if part) or name
            legends.append(_as_text(textwrap.fill(legend, _LEGEND_WIDTH)))
        panel.set(xlabel=_as_text(abscissa_name(study, along)), ylabel=f"{name} error (%)", title=_when(study[name]))
        _mark_abscissa(panel, abscissa(study, along), logarithmic=fitted is not None)
        _mark_errors(panel)
        panel.legend(
            panel.lines, legends, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False
        )
    return figure


def _as_text(words: str) -> str:
    """Escape a label. Matplotlib reads text between dollar signs as a formula, and may hide a label starting with _."""
    escaped = words.replace("$", r"\$")
    return f" {escaped}" if words.startswith("_") else escaped


def _when(errors: xr.DataArray) -> str:
    if "time" not in errors.dims:
        return "the worst frequency" if str(errors.name).endswith("_steady") else "all times"
    if errors.isel(time=-1).notnull().all():
        return f"t = {errors.time[-1].item():g}"
    return "each case's last snapshot"


def _mark_abscissa(panel: Axes, values: xr.DataArray, logarithmic: bool) -> None:
    if values.dtype.kind not in "if":
        width = max(50 // values.size, 8)  # the labels share about 50 characters
        names = [textwrap.fill(label(value), width) for value in values.values.tolist()]
        panel.set_xticks(range(values.size), [_as_text(name) for name in names], fontsize="small")
        panel.margins(x=0.5 / values.size)
    elif logarithmic:
        ticks = np.unique(values.values[np.isfinite(values.values)])
        panel.set_xscale("log")
        panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        panel.set_xticks([], minor=True)


def _mark_errors(panel: Axes) -> None:
    """Give the errors a logarithmic axis with plain numbers."""
    if not np.isfinite(panel.dataLim.ymax):
        panel.text(0.5, 0.5, "no error is above zero", ha="center", transform=panel.transAxes)
        return
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    panel.yaxis.set_major_locator(_error_ticks(low, high))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.yaxis.set_minor_formatter(NullFormatter())
    panel.grid(alpha=0.3)


def _error_ticks(low: float, high: float) -> Locator:
    """Choose fewer ticks in each decade, the more decades the axis spans."""
    if high < 6 * low:
        return MaxNLocator(6)
    if high < 30 * low:
        return LogLocator(subs=(1, 2, 3, 5, 7))
    if high < 1e3 * low:
        return LogLocator(subs=(1, 2, 5))
    return LogLocator(subs=(1,))
