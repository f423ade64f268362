"""Rows and columns, in text, sheets and DataFrames: their cells, headings and roles."""
