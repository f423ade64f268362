"""Other constraints than the unit sphere."""
