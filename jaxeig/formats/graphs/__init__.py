"""Graphs and hypergraphs, from files and from objects."""
