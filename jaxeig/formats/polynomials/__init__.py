"""Polynomials, from text, dicts and SymPy."""
