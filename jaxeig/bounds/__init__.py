"""Upper bounds on max f that allow for rounding, and their independent check."""
