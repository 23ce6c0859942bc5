"""Where a wave is represented: the fine grid or a basis, behind one interface."""
