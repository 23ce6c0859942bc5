"""Public media, fetched on first use."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.support.errors import CemError, InputError
from cem_pipeline.support.extras import require_extra
from cem_pipeline.support.progress import log


@dataclass(frozen=True)
class PublicFile:
    preset: str
    url: str
    sha256: str
    credit: str


MARMOUSI2 = PublicFile(
    preset="marmousi2",
    url="https://raw.githubusercontent.com/microsoft/AzureClusterlessHPC.jl/"
    "4bb481256b2bdc286fa88eb1f3aea5e3a71dbe85/data/marmousi_vp_20m_176x851.bin",
    sha256="241c0f90b16c09dc280ecee6e4d009dbebbd243c7256efc73708da43ea34297e",
    credit="Martin, Wiley and Marfurt; © 2004 Allied Geophysical Laboratory, University of Houston; CC BY 4.0",
)


def marmousi2() -> FileField:
    """Return the P-wave velocity of Marmousi2, in m/s."""
    values = np.fromfile(fetch(MARMOUSI2), "<f4").reshape(851, 176)
    return FileField(values, dims=("x", "z"), spacing={0: 20.0, 1: 20.0}, unit="m/s")


def fetch(file: PublicFile) -> Path:
    """Return the path of a public file.

    If CEM_DATA names a folder, the file must be there, and nothing is downloaded. Otherwise the file comes from the
    user's cache or from the web.
    """
    name = file.url.rpartition("/")[2]
    folder = os.environ.get("CEM_DATA")
    if folder:
        return _find_in_folder(file, name, folder)
    return _download(file, name)


def _find_in_folder(file: PublicFile, name: str, folder: str) -> Path:
    for path in (Path(folder, name), Path(folder, file.preset, name)):
        if path.is_file():
            if hashlib.sha256(path.read_bytes()).hexdigest() != file.sha256:
                raise InputError(f"{path} is not the published file: its SHA-256 should be {file.sha256}")
            return path
    raise InputError(f"CEM_DATA names {folder}, which lacks {name}; put it there from {file.url}")


def _download(file: PublicFile, name: str) -> Path:
    pooch = require_extra("pooch", "data", f"downloading {file.preset}")
    cache = Path(pooch.os_cache("cem-pipeline"))
    if not (cache / name).exists():
        log.info("Fetching %s (%s)", file.preset, file.credit)
    try:
        return Path(pooch.retrieve(file.url, f"sha256:{file.sha256}", name, cache))
    except (OSError, ValueError) as error:
        raise CemError(
            f"cannot download {file.url}: {error}. Put the file in a folder, and name that folder in CEM_DATA"
        ) from error
