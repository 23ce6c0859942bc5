"""`python -m cem_pipeline` is the `cem` command."""

from cem_pipeline.cli.main import main

main()
