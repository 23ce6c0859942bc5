"""The folder beside a study's file, with its dataset, table and pictures."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr

from cem_pipeline.results.netcdf_files import write_netcdf
from cem_pipeline.study.cases import Case
from cem_pipeline.study.error_tables import format_table
from cem_pipeline.study.sweep import Sweep
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log

_HEADING = "Written by `cem study`, which replaces this folder's files when it runs again.\n\n"
_OWN_PICTURE = r"^!\[\]\(((?:medium|pressure|velocity|displacement|gather)-[\w.+-]*\.png)\)$"


class Report:
    def __init__(self, sweep: Sweep) -> None:
        """Find the report's folder, and refuse one that a study did not write."""
        self._sweep = sweep
        self._folder = Location.of(f"{sweep.path.stem}-study", sweep.path.parent)
        self._page = self._folder / "table.md"
        self._earlier_page = (self._page.read() or b"").decode(errors="replace")
        if not self._folder.is_vacant() and not self._earlier_page.startswith(_HEADING):
            raise InputError(
                f"{self._folder} was not written by a study, and is left as it is; move it, or rename the study"
            )

    def write(self, study: xr.Dataset, cases: list[Case]) -> None:
        from cem_pipeline.study.pictures import study_pictures  # matplotlib is slow to import

        pictures = study_pictures(self._sweep, cases, study)
        links = "".join(f"\n![]({name})\n" for name in pictures)
        with self._folder.writing():
            # The page lists the pictures, so those of an earlier run are known from any that a user put here.
            for name in re.findall(_OWN_PICTURE, self._earlier_page, re.MULTILINE):
                (self._folder / name).remove()
            self._page.write(f"{_HEADING}{format_table(study)}\n{links}".encode())
            with TemporaryDirectory() as scratch:  # HDF5 would not write over a file that a user has open
                file = Path(scratch, "errors.nc")
                write_netcdf(study, file)
                (self._folder / file.name).write(file.read_bytes())
            for name, draw in pictures.items():
                draw().savefig(self._folder.path / name, bbox_inches="tight")
        log.info("Wrote %s", self._folder)
