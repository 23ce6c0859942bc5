"""Printing to a console or a pipe whose code page lacks our symbols."""

import codecs
import io
import sys
import unicodedata

_PLAIN = {"×": "x", "²": "^2", "³": "^3", "µ": "u", "·": "*", "−": "-", "–": "-", "…": "...", "©": "(c)", "ℓ": "l"}


def spell_out_symbols() -> None:
    """From now on the standard streams print κ as kappa where they cannot encode it, and never fail."""
    codecs.register_error("spelt_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="spelt_out")


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    symbol = error.object[error.start]
    if "\udc80" <= symbol <= "\udcff":  # a byte of a file's name
        return symbol.encode("ascii", "surrogateescape"), error.start + 1
    name = unicodedata.name(symbol, "")
    greek = name.rpartition(" ")[2].lower().replace("lamda", "lambda") if name.startswith("GREEK") else ""
    spelt = _PLAIN.get(symbol) or (greek.title() if symbol.isupper() else greek)
    return spelt or symbol.encode("ascii", "backslashreplace").decode(), error.start + 1
