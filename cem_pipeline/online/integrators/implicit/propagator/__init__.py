"""Implicit steps as products with a local matrix, which is made tile by tile and can be split among workers.

With the scaled matrices M and D = K/a², and S = M + D, the trapezoidal rule's steps are xⁿ = cⁿ + cⁿ⁻¹ with

    cⁿ = Q cⁿ⁻¹ − cⁿ⁻² + G (sⁿ − sⁿ⁻²),    G = S⁻¹,    Q = 2 − 4 G D.

A wave moves less than a wavelength in a step, so G and Q are about as local as the basis.
Without damping, k steps are one of the same form, whose matrix follows from Q₂ₖ = Qₖ² − 2.
"""
