"""One plan for each method: how it is set for a survey, what it costs, how it prepares, and how it starts."""
