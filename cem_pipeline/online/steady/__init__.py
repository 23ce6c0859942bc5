"""Steady waves: the system at s = iω, which needs no steps in time."""
