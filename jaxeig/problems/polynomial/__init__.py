"""A sum of forms of several degrees."""
