"""What every solver gives the front door."""

import abc
from typing import NamedTuple

from jax import Array

from jaxeig._pytree import Node
from jaxeig.tensors.base import AbstractTensor


class Outcome(NamedTuple):
    """How a search for the maximum ended, in the scale of the tensor it was given."""

    vector: Array  # (n,), of unit length
    value: Array  # f(vector)
    residual: Array  # ‖A x^(d−1) − value·x‖
    bound: Array  # ≥ max f, rounding included; infinite if none was asked for
    norm: Array  # ‖A‖_F or less, for the tolerance of a proof
    converged: Array  # bool
    num_steps: Array  # int32


class AbstractSolver(Node, abc.ABC):
    """Options as a pytree: numbers are leaves, so changing them does not recompile."""

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in sorted(vars(self).items()))
        return f"{type(self).__name__}({shown})"

    def _needs_start(self) -> bool:
        """Whether the search is off, so that there is nothing to do without `x0`."""
        return False

    def _check(self, tensor: AbstractTensor) -> None:
        """Refuse a tensor that is too large for this solver, from its shape alone."""

    @abc.abstractmethod
    def _maximise(
        self, tensor: AbstractTensor, x0: Array | None, key: Array, certify: bool
    ) -> Outcome:
        """Search one tensor whose entries are of order one, or all zero.

        `x0` is a unit vector. The call must end promptly if the entries are not finite.
        """
