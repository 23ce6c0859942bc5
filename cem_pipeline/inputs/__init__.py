"""Users' files in: media, positions and wavelets."""
