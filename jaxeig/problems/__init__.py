"""Neighbouring problems, each reduced to the one solver."""
