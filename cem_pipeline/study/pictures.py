"""A study's pictures: its convergence, and the fields of chosen cases."""

import re
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.ticker import NullFormatter

from cem_pipeline.analysis.drawing import panels
from cem_pipeline.analysis.plot import plot
from cem_pipeline.study.cases import Case
from cem_pipeline.study.sweep import Sweep
from cem_pipeline.study.tables import ERRORS, abscissa, convergence_dim, final, label


def plot_convergence(study: xr.Dataset, path: Path) -> None:
    """Errors at the last time against the first numeric key, with a line for each value of the others."""
    swept, fitted = [str(name) for name in study.unknowns.dims], convergence_dim(study)
    along, errors = fitted or swept[0], [name for name in ERRORS if name in study]
    others = [name for name in swept if name != along]
    figure, axes = panels(len(errors), 1.0)
    for name, panel in zip(errors, axes, strict=True):
        for index in np.ndindex(*(study.sizes[other] for other in others)):
            line = study.isel(dict(zip(others, index, strict=True)))
            x, y = abscissa(line, along), 100 * final(line[name])
            parts = [f"{other} = {label(line[other].item())}" for other in others]
            parts += [f"slope {line[f'{name}_slope'].item():.2f}"] if fitted else []
            panel.plot(x.values, y.where(y > 0).values, "o-", label=", ".join(parts) or name)
        panel.set(xlabel="H" if x.name == "coarse_size" else along, ylabel=f"{name} error (%)", yscale="log")
        if fitted:
            ticks = x.values[np.isfinite(x.values)]
            panel.set_xscale("log")
            panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
            panel.xaxis.set_minor_formatter(NullFormatter())
        panel.grid(which="both", alpha=0.3)
        panel.legend(fontsize="small")
    figure.savefig(path)


def plot_cases(sweep: Sweep, cases: list[Case], study: xr.Dataset, folder: Path) -> None:
    wanted = sweep.table.figures
    kinds = ["pressure", "velocity"] * ("pressure" in study) + ["gather"] * ("traces" in study)
    for case in cases if wanted is not None else ():
        labels = {d.name: d.labels[i] for d, i in zip(sweep.dimensions, case.index, strict=True)}
        if all(labels[name] == value for name, value in (wanted or {}).items()):
            name = re.sub(r"[^\w.+-]+", "_", "-".join(map(label, labels.values())))
            plot(case.run.location.url, folder / f"medium-{name}.png", kind="medium")
            for kind in kinds:
                plot(
                    case.run.location.url,
                    folder / f"{kind}-{name}.png",
                    kind=kind,
                    reference=case.reference.location.url,
                )
