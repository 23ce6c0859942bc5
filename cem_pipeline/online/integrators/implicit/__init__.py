"""The implicit integrator: long trapezoidal steps, whose error in time is undone exactly."""
