"""The subcommands of `cem`."""

from typing import Annotated

import typer

from cem_pipeline.cli import inspecting, running
from cem_pipeline.cli.head_start import with_head_start
from cem_pipeline.cli.reporting import reported
from cem_pipeline.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(reported(running.init, needs="cem_pipeline.workflow.examples"))
app.command()(with_head_start(reported(running.build)))
app.command()(reported(running.solve))  # many solves need no workers, and a spare one slows the imports
app.command()(with_head_start(reported(running.run)))
app.command()(with_head_start(reported(running.gradient)))
app.command()(with_head_start(reported(running.study)))
app.command()(reported(inspecting.info))
app.command()(reported(inspecting.verify))
app.command()(reported(inspecting.compare))
app.command()(reported(inspecting.plot))
app.command()(reported(inspecting.export))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"cem-pipeline {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Multiscale wave simulation: build a basis once, then solve many shots from it."""
