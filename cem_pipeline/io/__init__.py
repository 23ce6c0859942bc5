"""Users' files in, result datasets out."""
