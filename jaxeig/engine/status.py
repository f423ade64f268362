"""How a solve ended, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these as integers.

    Example:
        >>> from jaxeig import Status
        >>> Status(0).name, Status(0).message
        ('CONVERGED', 'The solver converged.')
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NONFINITE = 2
    NOT_DEFINITE = 3
    BOTH_SIGNS = 4
    NOT_HERMITIAN = 5

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solver converged.",
    Status.MAX_STEPS: (
        "The solver stopped before it converged, and returned the best point that it had seen. "
        "Try float64. If you chose Ascent or ADMM, raise its max_steps. For a stiff sparse matrix, "
        "use scipy.sparse.linalg.eigsh with a shift, sigma=, just past the end of the spectrum."
    ),
    Status.NONFINITE: (
        "The input holds NaN or infinity, or the value overflows. "
        "Remove those entries, rescale, or use float64."
    ),
    Status.NOT_DEFINITE: (
        "The metric is not positive definite, or is singular to working precision. "
        "Add a multiple of the identity, or use float64."
    ),
    Status.BOTH_SIGNS: (
        "metric='H' at an odd order needs entries of one sign. Use a matrix as the metric, or none."
    ),
    Status.NOT_HERMITIAN: (
        "The operator is not Hermitian. For the real part of its expectation, pass (H + H†)/2."
    ),
}
