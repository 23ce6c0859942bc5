"""From the tables that name gathers to their files."""

from pathlib import Path

from cem_pipeline.inputs.gathers import GatherFiles
from cem_pipeline.inputs.trace_files import trace_format
from cem_pipeline.online.gradients.observed import Data
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.workflow.survey_schema import DataTable, PositionsTable


def observed_data(table: DataTable, folder: Path) -> Data:
    """A name alone may be that of a result. With any other key, it is that of gathers."""
    options = table.model_dump(exclude={"file"}, exclude_unset=True)
    if isinstance(table.file, dict):
        return GatherFiles({quantity: _path(name, folder) for quantity, name in table.file.items()}, **options)
    location = Location.of(table.file, folder)
    if not location.is_local or not trace_format(table.file):
        if options:
            raise InputError(f"{next(iter(options))} belongs to SEG-Y and Seismic Unix files, and not to {location}")
        return location.url
    return GatherFiles(_path(table.file, folder), **options)


def gathers_of_positions(table: PositionsTable, folder: Path) -> GatherFiles | None:
    """Return the gathers whose headers hold the positions, if the table names any."""
    stated = table.model_fields_set
    if table.file is None or not trace_format(table.file):
        if stated & {"depths", "datum"}:
            raise InputError(f"depths and datum belong to SEG-Y and Seismic Unix files, and not to {table.file}")
        return None
    if stated & {"columns", "decimal"}:
        raise InputError(f"columns and decimal belong to text tables, and not to {table.file}")
    return GatherFiles(_path(table.file, folder), depths=table.depths, datum=table.datum, scale=table.scale)


def _path(name: str, folder: Path) -> Path:
    return folder / Path(name.removeprefix("file://")).expanduser()
