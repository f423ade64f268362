"""One form on the unit sphere."""
