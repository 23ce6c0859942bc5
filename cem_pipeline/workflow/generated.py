"""The presets that generate a field from a seed, and the keys that each takes."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from cem_pipeline.model.bone import trabecular_bone
from cem_pipeline.model.concrete import concrete
from cem_pipeline.model.grains import grains
from cem_pipeline.model.presets import channels, cracks
from cem_pipeline.support.arrays import Index
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.workflow.field_schema import FieldTable


@dataclass(frozen=True)
class Generator:
    """A preset's function and its arguments. `materials` names its labels from 0, if it gives labels and not values."""

    function: Callable[..., NDArray[Any]]
    arguments: set[str]
    materials: tuple[str, ...] = ()

    @property
    def keys(self) -> set[str]:
        return self.arguments | {"labels", "fill"} if self.materials else self.arguments


GENERATORS = {
    "channels": Generator(channels, {"contrast", "seed"}),
    "cracks": Generator(cracks, {"contrast", "seed", "count", "length"}),
    "grains": Generator(grains, {"grain_size", "seed"}),
    "trabecular-bone": Generator(trabecular_bone, {"fraction", "thickness", "seed"}, ("marrow", "bone")),
    "concrete": Generator(
        concrete, {"fraction", "stone_size", "porosity", "pore_size", "seed"}, ("mortar", "aggregate", "air")
    ),
}
GENERATOR_ARGUMENTS = {argument for generator in GENERATORS.values() for argument in generator.arguments}


def warn_of_different_images(tables: Iterable[FieldTable]) -> None:
    """Warn if two fields of a medium name one material but draw it differently, so that they do not line up."""
    differences = (_difference(first, second) for first, second in itertools.combinations(tables, 2))
    message = next(filter(None, differences), None)
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _difference(first: FieldTable, second: FieldTable) -> str | None:
    generator = GENERATORS.get(str(first.preset))
    if generator is None or not generator.materials or first.preset != second.preset:
        return None
    parameters = inspect.signature(generator.function).parameters
    for key in sorted(generator.arguments):
        stated = [getattr(table, key) for table in (first, second)]
        values = [parameters[key].default if value is None else value for value in stated]
        if values[0] != values[1]:
            return (
                f"the medium's fields show different samples of {first.preset}, because {key} is {values[0]:.10g} in "
                f"one and {values[1]:.10g} in the other; give both the same keys"
            )
    return None


def generate(name: str, table: FieldTable, shape: Index) -> NDArray[Any]:
    """Return the values or the labels of a field's preset."""
    generator = GENERATORS[str(table.preset)]
    if generator.materials and table.labels is None:
        meanings = ", ".join(f"{label} is {material}" for label, material in enumerate(generator.materials))
        raise InputError(
            f"{name}: {table.preset} is an image in which {meanings}; give each a value, as in "
            "labels = { 0 = 1.0, ... }"
        )
    try:
        return generator.function(shape, **table.model_dump(include=generator.arguments, exclude_none=True))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
