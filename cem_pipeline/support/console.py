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
    return _in_ascii(symbol), error.start + 1


def _in_ascii(symbol: str) -> str:
    if symbol in _PLAIN:
        return _PLAIN[symbol]
    name = unicodedata.name(symbol, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1].lower().replace("lamda", "lambda")  # Unicode spells it without the b
        return letter.title() if symbol.isupper() else letter
    return symbol.encode("ascii", "backslashreplace").decode()
