"""A study's dataset, and its table."""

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


def error_names(study: xr.Dataset) -> list[str]:
    names = [str(name) for name in study.data_vars]
    return [name for name in names if re.fullmatch(r"pressure|velocity|traces(_velocity_\w+)?(?<!_slope)", name)]


def collect(sweep: Sweep, cases: list[Case]) -> xr.Dataset:
    """One dimension for each swept key."""
    names = [dimension.name for dimension in sweep.dimensions]
    rows = xr.concat(list(map(_measure, cases)), "case", join="outer", data_vars="all")
    shape = [len(dimension.values) for dimension in sweep.dimensions]
    study = xr.Dataset(
        {name: ((*names, *v.dims[1:]), v.values.reshape(*shape, *v.shape[1:])) for name, v in rows.data_vars.items()},
        {**rows.coords, **{d.name: (d.name, d.labels, {"key": d.key}) for d in sweep.dimensions}},
        {
            "cem_format": "study",
            "cem_format_version": 1,
            "version": __version__,
            "workflow": json.dumps(recorded(sweep.base)),
        },
    )
    if (along := convergence_dim(study)) is not None:
        for name in error_names(study):
            errors = final(study[name])
            x, y = (xr.apply_ufunc(np.log, values) for values in (abscissa(study, along), errors.where(errors > 0)))
            x = x.where(y.notnull())
            x = x - x.mean(along)
            study[f"{name}_slope"] = ((x * y).sum(along) / (x**2).sum(along).where(lambda s: s > 0)).assign_attrs(
                along=along
            )
    return study


def convergence_dim(study: xr.Dataset) -> str | None:
    """The first swept key that sets the elements, or has several positive numbers."""
    for name in map(str, study.unknowns.dims):
        is_positive = study[name].dtype.kind in "if" and (study[name] > 0).all()
        if study.sizes[name] > 1 and (is_positive or _sets_elements(study[name])):
            return name
    return None


def abscissa(study: xr.Dataset, along: str) -> xr.DataArray:
    """Against the number of elements, convergence is measured in their size H."""
    return study.coarse_size if _sets_elements(study[along]) else study[along]


def abscissa_name(study: xr.Dataset, along: str) -> str:
    return "H" if _sets_elements(study[along]) else along


def _sets_elements(swept: xr.DataArray) -> bool:
    return str(swept.attrs["key"]).startswith("basis.elements")


def final(errors: xr.DataArray) -> xr.DataArray:
    """At each case's last snapshot."""
    if "time" not in errors.dims:
        return errors
    last = errors.sizes["time"] - 1 - errors.notnull().isel(time=slice(None, None, -1)).argmax("time")
    return errors.drop_vars("time").isel(time=last)


def format_table(study: xr.Dataset) -> str:
    """As Markdown, with errors in percent."""
    swept, errors = [str(name) for name in study.unknowns.dims], error_names(study)
    times = ", ".join(f"{time:g}" for time in study.time.values) if "time" in study.dims else ""
    rows = [
        [
            *map(_in_markdown, swept),
            "unknowns",
            "H",
            "gap",
            *(f"{name} %" + f" at t = {times}" * ("traces" not in name) for name in errors),
        ]
    ]
    rows[0] += ["build s", "solve s", "warned"]
    for index in np.ndindex(study.unknowns.shape):
        case = study.isel(dict(zip(swept, index, strict=True)))
        rows.append([_in_markdown(label(case[name].item())) for name in swept])
        rows[-1] += [str(int(case.unknowns)), *(f"{case[name].item():.3g}" for name in ("coarse_size", "spectral_gap"))]
        rows[-1] += [_percentages(case[name].values) for name in errors]
        rows[-1] += [f"{case[name].item():.1f}" for name in ("build_seconds", "solve_seconds")]
        rows[-1] += ["yes" if case.warnings.item() else ""]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
    if (along := convergence_dim(study)) is not None:
        lines += ["", *_slopes(study, along, errors)]
    return "\n".join(lines)


def _slopes(study: xr.Dataset, along: str, errors: list[str]) -> Iterator[str]:
    yield f"Slopes against {abscissa_name(study, along)}:"
    for name, line in lines_along(study, along):
        slopes = ", ".join(f"{error} {line[f'{error}_slope'].item():.2f}" for error in errors)
        yield f"- {_in_markdown(name)}: {slopes}" if name else f"- {slopes}"


def lines_along(study: xr.Dataset, along: str) -> Iterator[tuple[str, xr.Dataset]]:
    """A name and the cases for each combination of the other keys."""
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
    gap = size = build_seconds = math.nan
    if case.basis is not None and case.manifest is not None:
        gap, build_seconds = (
            float(open_basis(case.basis.location.url).spectral_gaps.min()),
            case.basis.notes()["seconds"],
        )
        size = math.hypot(*(np.diff(edges).max() for edges in case.manifest.edges().values()))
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
