"""The modal integrator: the system is diagonalised once, and then has no steps and no error in time."""
