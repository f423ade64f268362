"""`solve`: the list of stages, the driver that runs it, and the derivative rule."""
