"""From a store, or a medium, to matrices, loads and fields."""
