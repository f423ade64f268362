"""`verify`, in float64 NumPy. It shares no arithmetic with the solver."""
