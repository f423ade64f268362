"""The options of the default solver, whose search is chosen by `regimes.py`."""

from jaxeig._support.checks import check_count
from jaxeig.solvers.base import AbstractSolver


class Auto(AbstractSolver):
    """The default solver: climb from many starts, polish the best, and bound it.

    The search goes on until the best maximum has been reached from many random starts, so it is
    short on easy tensors and long on hard ones.

    Args:
        num_starts: the most starts. The default is 4096, and less for large tensors.
            With 0 the search is off, and only `x0` is polished.

    Example:
        >>> import jaxeig
        >>> solution = jaxeig.solve(jaxeig.gallery.hilbert(4, 10), solver=jaxeig.Auto())
        >>> round(float(solution.value), 2), bool(solution.certified)
        (6.53, True)
    """

    static_fields = ("num_starts",)

    def __init__(self, num_starts: int | None = None) -> None:
        self.num_starts = None if num_starts is None else check_count(num_starts, "num_starts")
