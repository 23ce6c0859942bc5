"""One package for each wave equation: its fine grid, its elements, its loads and its derivatives."""
