"""What a user describes: grid, medium, sources and receivers."""
