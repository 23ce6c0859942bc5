"""Error estimates, and warnings about a survey whose numbers may be far from the true wave."""
