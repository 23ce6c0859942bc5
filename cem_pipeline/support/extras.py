"""Importing what is optional, or slow to import."""

import gc
import importlib
import sys
from typing import Any

from cem_pipeline.support.errors import InputError


def require_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or say which extra `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module}; install it with: pip install 'cem-pipeline[{extra}]'") from error


def import_quickly(*modules: str) -> None:
    """Import modules with the garbage collector off.

    Imports make many lasting objects, and searching those for cycles again and again is wasted time.
    """
    if gc.isenabled() and not set(modules) <= sys.modules.keys():
        gc.disable()
        try:
            for module in modules:
                importlib.import_module(module)
        finally:
            gc.freeze()
            gc.enable()
