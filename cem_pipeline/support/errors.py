"""The errors and warnings that the package raises on purpose."""

import difflib
import re
from collections.abc import Iterable
from contextvars import ContextVar

HOW_TO_RESUME = "Finished work is kept; run again to resume, leaving out any --rebuild"
_ARGUMENTS = {
    r"--(overwrite|rebuild)\b": r"\1=True",
    r"--(check|workers|scheduler|wait)\b": r"\1=",
    r"`cem build (rebuild=True)`": r"\1",
    r"`cem build`": "build_basis",
    r"`cem verify`": "Basis.verify",
    r"`cem solve`": "solving again",
    r"`cem study`": "run_study",
}

in_a_command = ContextVar("in_a_command", default=False)


class _Worded(Exception):
    """Messages are written with the command's flags. In Python they name the arguments instead."""

    def __str__(self) -> str:
        message = super().__str__()
        if in_a_command.get():
            return message
        for flag, argument in _ARGUMENTS.items():
            message = re.sub(rf"(?<![\w/.-]){flag}", argument, message)
        return message


class CemError(_Worded):
    """A failure whose message is meant for the user."""


class InputError(CemError, ValueError):
    """What was asked for is wrong or cannot be done. Nothing was changed on disk."""


class StoreError(CemError):
    """Stored data is damaged, or cannot be read or written."""


class ClusterError(CemError):
    """The Dask cluster cannot do the work."""


class AccuracyWarning(_Worded, UserWarning):
    """The run goes ahead, but its numbers may be far from the truth."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, and suggest the nearest one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices)}"
    return f"unknown {what} {name!r}; {hint}"
