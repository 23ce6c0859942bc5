"""Linear algebra on blocks of shots. It knows nothing of waves."""
