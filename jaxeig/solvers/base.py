"""The base class of solvers."""

from jaxeig._support.pytree import Node


class AbstractSolver(Node):
    """Options as a pytree: numbers are leaves, so changing them does not recompile."""

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in sorted(vars(self).items()))
        return f"{type(self).__name__}({shown})"
