"""Checks, loops, rounding and pytrees, for every other package."""
