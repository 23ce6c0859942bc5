"""The errors and warnings that the package raises on purpose."""

import difflib
from collections.abc import Iterable

HOW_TO_RESUME = "Finished work is kept; run again to resume, leaving out any --rebuild"


class CemError(Exception):
    """A failure whose message is meant for the user."""


class InputError(CemError, ValueError):
    """What was asked for is wrong or cannot be done. Nothing was changed on disk."""


class StoreError(CemError):
    """Stored data is damaged, or cannot be read or written."""


class ClusterError(CemError):
    """The Dask cluster cannot do the work."""


class AccuracyWarning(UserWarning):
    """The run goes ahead, but its numbers may be far from the truth."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, and suggest the nearest one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices)}"
    return f"unknown {what} {name!r}; {hint}"
