"""The derivative of a misfit by the medium, by the adjoint-state method: an FWI gradient, or an RTM image."""
