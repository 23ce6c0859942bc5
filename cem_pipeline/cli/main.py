"""The start of the `cem` command."""

import atexit
import gc
import os
import signal


def main() -> None:
    # An interrupt within an import can surface as any error, or be swallowed. Nothing needs tidying up yet.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    from cem_pipeline.cli.app import app
    from cem_pipeline.support.console import spell_out_symbols

    spell_out_symbols()
    atexit.register(gc.freeze)  # otherwise Python searches all our objects for cycles as it exits
    app(prog_name="cem")


def _leave(*_: object) -> None:
    os.write(2, b"error: interrupted\n")
    os._exit(1)
