"""The version of the package. Stores and results record it."""

__version__ = "0.2.0"
