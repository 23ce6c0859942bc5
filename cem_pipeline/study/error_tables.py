"""A study's errors, as a dataset and as a Markdown table."""

import json
import math
import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from cem_pipeline.results.comparison import compare
from cem_pipeline.store.basis import open_basis
from cem_pipeline.study.cases import Case
from cem_pipeline.study.sweep import Sweep
from cem_pipeline.support.arrays import Floats
from cem_pipeline.version import __version__
from cem_pipeline.workflow.workflow import recorded

_ERROR_NAME = r"(pressure|velocity|displacement|traces(_(velocity|displacement)\w*)?)(_peak|_rms|_steady)?(?<!_slope)"


def error_names(study: xr.Dataset) -> list[str]:
    names = [str(name) for name in study.data_vars]
    return [name for name in names if re.fullmatch(_ERROR_NAME, name)]


def collect(sweep: Sweep, cases: list[Case]) -> xr.Dataset:
    """Measure every case, and return a dataset with one dimension for each swept key."""
    dims = [dimension.name for dimension in sweep.dimensions]
    shape = [len(dimension.values) for dimension in sweep.dimensions]
    rows = xr.concat(list(map(_measure, cases)), "case", join="outer", data_vars="all")
    variables = {}
    for name, column in rows.data_vars.items():
        variables[name] = ((*dims, *column.dims[1:]), column.values.reshape(*shape, *column.shape[1:]))
    swept = {
        dimension.name: (dimension.name, dimension.labels, {"key": dimension.key}) for dimension in sweep.dimensions
    }
    attributes = {
        "cem_format": "study",
        "cem_format_version": 1,
        "version": __version__,
        "workflow": json.dumps(recorded(sweep.base)),
    }
    study = xr.Dataset(variables, {**rows.coords, **swept}, attributes)
    along = convergence_dim(study)
    if along is not None:
        for name in error_names(study):
            slope = _log_log_slope(abscissa(study, along), final(study[name]), along)
            study[f"{name}_slope"] = slope.assign_attrs(along=along)
    return study


def _log_log_slope(sizes: xr.DataArray, errors: xr.DataArray, along: str) -> xr.DataArray:
    """Fit the slope of log(errors) against log(sizes) by least squares, leaving out errors that are not positive."""
    x: xr.DataArray = xr.apply_ufunc(np.log, sizes)
    y: xr.DataArray = xr.apply_ufunc(np.log, errors.where(errors > 0))
    x = x.where(y.notnull())
    x = x - x.mean(along)
    spread = (x**2).sum(along)
    return (x * y).sum(along) / spread.where(spread > 0)


def convergence_dim(study: xr.Dataset) -> str | None:
    """Return the first swept key that sets the elements, or has several positive numbers."""
    for name in map(str, study.unknowns.dims):
        is_positive = study[name].dtype.kind in "if" and (study[name] > 0).all()
        if study.sizes[name] > 1 and (is_positive or _sets_elements(study[name])):
            return name
    return None


def abscissa(study: xr.Dataset, along: str) -> xr.DataArray:
    """Return the values that errors are plotted against: the key's own, or the size H if it sets the elements."""
    return study.coarse_size if _sets_elements(study[along]) else study[along]


def abscissa_name(study: xr.Dataset, along: str) -> str:
    return "H" if _sets_elements(study[along]) else along


def _sets_elements(swept: xr.DataArray) -> bool:
    return str(swept.attrs["key"]).startswith("basis.elements")


def final(errors: xr.DataArray) -> xr.DataArray:
    """Return the errors at each case's last snapshot."""
    if "time" not in errors.dims:
        return errors
    is_measured_backwards = errors.notnull().isel(time=slice(None, None, -1))
    last = errors.sizes["time"] - 1 - is_measured_backwards.argmax("time")
    return errors.drop_vars("time").isel(time=last)


def format_table(study: xr.Dataset) -> str:
    """Return a study as a Markdown table with errors in percent, followed by its slopes."""
    swept = [str(name) for name in study.unknowns.dims]
    errors = error_names(study)
    rows = [_headings(study, swept, errors)]
    for index in np.ndindex(study.unknowns.shape):
        case = study.isel(dict(zip(swept, index, strict=True)))
        rows.append(_cells(case, swept, errors))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
    along = convergence_dim(study)
    if along is not None:
        lines += ["", *_slopes(study, along, errors)]
    return "\n".join(lines)


def _headings(study: xr.Dataset, swept: list[str], errors: list[str]) -> list[str]:
    times = ", ".join(f"{time:g}" for time in study.time.values) if "time" in study.dims else ""
    error_headings = [f"{name} %" if "time" not in study[name].dims else f"{name} % at t = {times}" for name in errors]
    return [*map(_in_markdown, swept), "unknowns", "H", "gap", *error_headings, "build s", "solve s", "warned"]


def _cells(case: xr.Dataset, swept: list[str], errors: list[str]) -> list[str]:
    labels = [_in_markdown(label(case[name].item())) for name in swept]
    percentages = [_percentages(case[name].values) for name in errors]
    return [
        *labels,
        str(int(case.unknowns)),
        f"{case.coarse_size.item():.3g}",
        f"{case.spectral_gap.item():.3g}",
        *percentages,
        f"{case.build_seconds.item():.1f}",
        f"{case.solve_seconds.item():.1f}",
        "yes" if case.warnings.item() else "",
    ]


def _slopes(study: xr.Dataset, along: str, errors: list[str]) -> Iterator[str]:
    yield f"Slopes against {abscissa_name(study, along)}:"
    for name, line in lines_along(study, along):
        slopes = ", ".join(f"{error} {line[f'{error}_slope'].item():.2f}" for error in errors)
        yield f"- {_in_markdown(name)}: {slopes}" if name else f"- {slopes}"


def lines_along(study: xr.Dataset, along: str) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield a name and the cases for each combination of the other keys."""
    others = [str(name) for name in study.unknowns.dims if name != along]
    for index in np.ndindex(*(study.sizes[other] for other in others)):
        line = study.isel(dict(zip(others, index, strict=True)))
        yield ", ".join(f"{other} = {label(line[other].item())}" for other in others), line


def label(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _in_markdown(words: str) -> str:
    """Escape what would end a cell or start markup. An underscore within a word does neither."""
    return re.sub(r"[\\|$*`<&~]|\](?=\()|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(words.splitlines()))


def _percentages(fractions: Floats) -> str:
    return " ".join(f"{100 * value:6.2f}" if value >= 1e-4 else f"{100 * value:6.0e}" for value in fractions.flat)


def _measure(case: Case) -> xr.Dataset:
    errors = compare(case.run.location.url, case.reference.location.url).drop_vars("traces_by_shot", errors="ignore")
    if "frequency" in errors.dims:  # a swept key may have that name too
        errors = errors.max("frequency")
    gap = size = build_seconds = math.nan
    if case.basis is not None and case.manifest is not None:
        gap = float(open_basis(case.basis.location.url).spectral_gaps.min())
        build_seconds = case.basis.notes()["seconds"]
        longest_sides = [np.diff(edges).max() for edges in case.manifest.edges().values()]
        size = math.hypot(*longest_sides)
    notes = case.run.notes()
    return errors.assign(
        unknowns=case.run.unknowns,
        spectral_gap=gap,
        coarse_size=size,
        build_seconds=build_seconds,
        solve_seconds=notes["seconds"],
        reference_seconds=case.reference.notes()["seconds"],
        warnings="\n".join(notes["warnings"]),
    )
