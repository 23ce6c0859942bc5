"""Readers for users' files of media, positions, wavelets and shot gathers."""
