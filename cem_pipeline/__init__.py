"""Multiscale wave simulation with mixed CEM-GMsFEM.

The public names are those of `api`. They are imported on first use, so that the command and its workers start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cem_pipeline.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        api = import_module("cem_pipeline.api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module 'cem_pipeline' has no attribute {name!r}")
        return getattr(api, name)

    def __dir__() -> list[str]:
        return __getattr__("__all__")
