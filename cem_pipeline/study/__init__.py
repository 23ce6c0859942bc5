"""Parameter sweeps against the fine grid."""
