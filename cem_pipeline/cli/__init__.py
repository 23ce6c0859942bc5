"""The `cem` command: a thin layer over the Python API."""
