"""The Zarr format of a basis. No other package knows it."""
