"""The commands that read stores and results."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

import cem_pipeline as cem
from cem_pipeline.cli.reporting import log, print_json
from cem_pipeline.support.limits import format_bytes

T = TypeVar("T")
Store = Annotated[str, Argument(help="The path or URL of a basis store.", show_default=False)]
Result = Annotated[str, Argument(help="The path or URL of a result.", show_default=False)]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def info(store: Store, as_json: AsJson = False) -> None:
    """Show a store's settings, progress, size and spectral gap."""
    basis = cem.open_basis(store)
    facts = basis.info()
    if basis._store.manifest.solid:
        facts["solid"] = list(basis._store.manifest.solid)
    if as_json:
        print_json(facts)
        return
    gap = facts["spectral_gap"]
    face_modes = facts["face_modes"]
    lines = {
        "store": facts["path"],
        "state": _state(facts),
        **({"solid": ", ".join(facts["solid"])} if "solid" in facts else {}),
        "cells": f"{_listed(facts['cells'])} ({facts['mass']} mass)",
        "extent": _listed(facts["extent"], "g"),
        "boundary": _listed(facts["boundary"]),
        "elements": _listed(facts["elements"]),
        "modes": _span(facts["modes"]),
        "face modes": face_modes if isinstance(face_modes, str) else _span(face_modes),
        "layers": facts["layers"],
        "weight": facts["weight"],
        "penalty": facts["penalty"],
        "dimension": facts["dimension"],
        "spectral gap": "none" if gap is None else f"{gap:.4g}",
        "size": format_bytes(facts["bytes"]),
        "fingerprint": facts["fingerprint"],
    }
    for label, value in lines.items():
        print(f"{label:13} {value}")


def _span(extremes: dict[str, int]) -> str:
    return " to ".join(map(str, sorted(set(extremes.values()))))


def verify(store: Store) -> None:
    """Read every chunk of a store, and name what is damaged."""
    from cem_pipeline.store.audit import name_elements

    basis = cem.open_basis(store)
    damage = basis.verify()
    dims = tuple(basis.elements)
    if not damage:
        print(f"{basis.path} is intact")
        return
    for label, names in (
        ("elements", name_elements(dims, damage.elements)),
        ("patches of the elements", name_elements(dims, damage.patches)),
        ("arrays", ", ".join(damage.arrays)),
    ):
        if names:
            print(f"missing or damaged {label}: {names}")
    log.info("`cem build` repairs these and whatever depends on them")
    sys.exit(1)


def compare(
    result: Result,
    reference: Annotated[str, Argument(help="The result to measure against.", show_default=False)],
    as_json: AsJson = False,
) -> None:
    """Print the relative errors of a result."""
    errors = cem.compare(result, reference)
    by_time = [name for name in ("time", "pressure", "velocity", "displacement") if name in errors]
    columns = {name: errors[name].values.tolist() for name in by_time}
    traces = errors.traces.item() if "traces" in errors else None
    steady = {str(name): errors[name].values.tolist() for name in errors if "frequency" in errors[name].dims}
    frequencies = {"frequency": errors.frequency.values.tolist()} if steady else {}
    others = {str(name): errors[name].item() for name in errors if name != "traces" and not errors[name].dims}
    if as_json:
        print_json(
            {"time": [], "pressure": [], "velocity": [], **columns, "traces": traces, **others, **frequencies, **steady}
        )
        return
    _print_errors(columns)
    _print_errors(frequencies | steady)
    if traces is not None:
        line = f"traces: {_percent(traces)}"
        by_shot = errors.traces_by_shot.values
        if by_shot.size > 1:
            line += f" (worst shot, {by_shot.argmax()}: {_percent(by_shot.max())})"
        print(line)
    for name, error in others.items():
        print(f"{name}: {_percent(error)}")


def _print_errors(columns: dict[str, list[float]]) -> None:
    """The first column holds the times or the frequencies."""
    if columns:
        print(" ".join(f"{name:>10}" for name in columns))
    names = list(columns)[1:]
    for place, *errors in zip(*columns.values(), strict=True):
        cells = [_percent(error).rjust(max(len(name), 10)) for name, error in zip(names, errors, strict=True)]
        print(" ".join([f"{place:10g}", *cells]))


def plot(
    source: Annotated[str, Argument(metavar="RESULT_OR_STORE", help="What to draw.", show_default=False)],
    output: Annotated[Path, Option("--output", "-o", help="The picture: .png, .pdf, .svg, or .gif to animate.")],
    kind: Annotated[
        str | None,
        Option(
            help="Of a result: pressure, velocity, gather, bscan, medium or animation, or a map or a steady wave such "
            "as pressure_peak or pressure_amplitude. For a solid also waves, divergence, "
            "curl, displacement or a component such as velocity_z. Of a gradient: gradient_velocity and the other "
            "gradient variables. Of a store: medium, gaps or function."
        ),
    ] = None,
    reference: Annotated[str | None, Option(help="A result to draw beside it, with their difference.")] = None,
    shot: Annotated[int, Option(help="The shot to draw, counted from 0.")] = 0,
    time: Annotated[float | None, Option(help="The time of the snapshot to draw. Default: the last.")] = None,
    cut: Annotated[str | None, Option("--slice", help="The plane to draw in 3D, such as y=0.5.")] = None,
    element: Annotated[str | None, Option(help="The element whose basis function to draw, such as x=3,y=4.")] = None,
    mode: Annotated[int, Option(help="The basis function of that element, counted from 0.")] = 0,
    frequency: Annotated[float | None, Option(help="That of the steady wave to draw. Default: the lowest.")] = None,
    decibels: Annotated[float, Option(help="The range of a map, an amplitude or a B-scan below its peak.")] = 40.0,
    gain: Annotated[float, Option(help="The power of time by which a gather or a B-scan is multiplied.")] = 0.0,
) -> None:
    """Draw a result or a store."""
    cem.plot(
        source,
        output,
        kind=kind,
        reference=reference,
        shot=shot,
        time=time,
        slice=_by_axis("--slice", cut, float),
        element=_by_axis("--element", element, int),
        mode=mode,
        frequency=frequency,
        decibels=decibels,
        gain=gain,
    )
    log.info("Wrote %s", output)


def export(
    result: Annotated[
        str, Argument(metavar="SOURCE", help="A result, or for .vti also a store or a workflow.", show_default=False)
    ],
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="The file to write: .sgy for the gathers, .vti for the medium, maps, steady waves and gradients, "
            ".pvd for the snapshots.",
            show_default=False,
        ),
    ],
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier export.")] = False,
    shot: Annotated[int | None, Option(help="The shot whose fields to write, counted from 0. Default: 0.")] = None,
    record: Annotated[
        str | None, Option(help="The gathers to write, such as velocity_z. Default: the pressure, or the only ones.")
    ] = None,
) -> None:
    """Write gathers as SEG-Y, or a medium or snapshots for ParaView."""
    suffix = file.suffix.lower()
    if suffix in (".vti", ".pvd"):
        if record is not None:
            raise cem.InputError("--record chooses the gathers of a SEG-Y file, and a VTK file holds none")
        cem.export_vtk(result, file, shot=shot or 0, overwrite=overwrite)
    elif suffix not in (".sgy", ".segy"):
        raise cem.InputError(f"{file} must end in .sgy or .segy for gathers, .vti for a medium or .pvd for snapshots")
    elif shot is not None:
        raise cem.InputError("a SEG-Y file holds every shot; --shot chooses the snapshots of a .pvd file")
    else:
        cem.export_segy(result, file, record=record, overwrite=overwrite)
    log.info("Wrote %s", file)


def _state(facts: dict[str, Any]) -> str:
    if facts["complete"]:
        return "complete"
    count = facts["element_count"]
    return f"unfinished: {facts['elements_done']} of {count} elements, {facts['patches_done']} of {count} patches"


def _listed(values: dict[str, Any], value_format: str = "") -> str:
    return ", ".join(f"{name}: {value:{value_format}}" for name, value in values.items())


def _percent(fraction: float) -> str:
    return f"{fraction:.2%}" if fraction >= 1e-4 or not fraction else f"{100 * fraction:.1e}%"


def _by_axis(flag: str, text: str | None, number: Callable[[str], T]) -> dict[str, T] | None:
    """Parse a flag's value, such as "x=3,y=4"."""
    if text is None:
        return None
    values = {}
    try:
        for part in text.split(","):
            axis, value = part.split("=")
            values[axis.strip()] = number(value)
    except ValueError:
        raise cem.InputError(f"{flag} takes axis=number, not {text!r}") from None
    return values
