"""Files that hold an array, dense or by its coordinates, and say so."""
