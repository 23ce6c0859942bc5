"""The derivative of a misfit by the medium: the implicit integrator, run forward and then backward."""
