"""Pictures of results and bases."""
