"""The paper's own first-order system in the pressure and the velocity: leapfrog, and what else needs that form."""
