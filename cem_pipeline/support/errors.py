"""The errors and warnings that the package raises on purpose."""

import difflib
import re
from collections.abc import Iterable
from contextvars import ContextVar

HOW_TO_RESUME = "Finished work is kept; run again to resume, leaving out any --rebuild"
# Patterns for the command line's flags and commands, each with its counterpart in Python.
_ARGUMENTS = {
    r"--(overwrite|rebuild|finer)\b": r"\1=True",
    r"--(check|workers|scheduler|wait|record)\b": r"\1=",
    r"`cem build (rebuild=True)`": r"\1",
    r"`cem build`": "build_basis",
    r"`cem verify`": "Basis.verify",
    r"`cem solve`": "solving again",
    r"`cem study`": "run_study",
}

in_a_command = ContextVar("in_a_command", default=False)


class _Worded(Exception):
    """An exception whose message is written with the command line's flags. In Python it names arguments instead."""

    def __str__(self) -> str:
        message = super().__str__()
        if in_a_command.get():
            return message
        for flag, argument in _ARGUMENTS.items():
            message = re.sub(rf"(?<![\w/.-]){flag}", argument, message)
        return message


class CemError(_Worded):
    """The base class of every error that the package raises on purpose. Its message is meant for the user.

    Catch it to handle `InputError`, `StoreError` and `ClusterError` alike.
    """


class InputError(CemError, ValueError):
    """An argument, a workflow or an input file is invalid, or asks for what cannot be done.

    That includes work which would not fit in memory or on disk. Nothing was changed on disk. It is also a `ValueError`.
    """


class StoreError(CemError):
    """A stored basis or result is damaged, or cannot be read or written.

    A full disk raises it, and so does a store that another run is writing.
    """


class ClusterError(CemError):
    """The Dask cluster cannot do the work.

    For example, the scheduler cannot be reached, or the workers are absent, keep dying, run other code or do not see
    the store. Finished work is kept, so running again resumes it.
    """


class AccuracyWarning(_Worded, UserWarning):
    """The run goes ahead, but its numbers may be far from the true wave.

    It is a `UserWarning`. To stop such runs instead, call `warnings.simplefilter("error", AccuracyWarning)`.
    """


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, and suggest the nearest one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices)}"
    return f"unknown {what} {name!r}; {hint}"
