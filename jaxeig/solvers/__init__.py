"""Solvers: options, and pure functions that search for the maximum."""
