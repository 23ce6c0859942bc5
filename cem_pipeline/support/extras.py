"""Optional dependencies."""

import importlib
from typing import Any

from cem_pipeline.support.errors import InputError


def require_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module}; install it with: pip install 'cem-pipeline[{extra}]'") from error
