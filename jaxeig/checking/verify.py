"""The public `verify`."""

import sys
import warnings
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from jaxeig._support import modes
from jaxeig._support.checks import check_choice, check_tolerances
from jaxeig.checking import constraints, products, record
from jaxeig.checking.constraints import Problem
from jaxeig.checking.record import Claim, RefusedError, require
from jaxeig.checking.terms import TooLargeError
from jaxeig.tensors.conversions import quantum


@modes.standard
def verify(
    tensor: Any,
    certificate: Any,
    *,
    metric: Any = None,
    pattern: str | None = None,
    field: Literal["real", "complex"] | None = None,
    dims: Sequence[int] | None = None,
    require_optimal: bool = True,
    rtol: float | None = None,
    atol: float | None = None,
) -> bool:
    """Whether the certificate proves that its vector is a global optimum for this tensor.

    It works in float64 NumPy, allows for its own rounding, and does not expand a large storage.

    Args:
        tensor: what `certificate` was given: an array, a storage or a `Polynomial`.
        certificate: a `Certificate`, or any object with its fields.
        metric: what `certificate` was given.
        pattern: for several vectors. By default the certificate's own, which it must equal.
        field: likewise.
        dims: likewise, for a flat state or an operator.
        require_optimal: with False, accept a true bound that does not meet the value.
        rtol: with this or `atol`, the bound must be within atol + rtol·|value| of the value at the
            vector. By default it must be within the tolerance of the certificate's type.
        atol: likewise.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.gallery.hilbert(3, 4)
        >>> proof = jaxeig.certificate(tensor, jaxeig.solve(tensor).vector)
        >>> jaxeig.verify(tensor, proof), jaxeig.verify(tensor + 0.01, proof)
        (True, False)
    """
    check_choice("field", field, ("real", "complex", None))
    if isinstance(tensor, str):
        raise TypeError("the tensor is text; pass from_polynomial(text), or load(path) for a file")
    if dims is not None and (found := quantum.find(tensor)):
        dims = found.parties(tuple(dims))
    tensor = quantum.unwrapped(tensor)
    asked = check_tolerances(rtol, atol)
    try:
        with np.errstate(all="ignore"):
            claim = record.read(certificate)
            if asked[0] is not None:  # the tolerance decides, whatever the certificate claims
                claim = claim._replace(certified=require_optimal)
            require(claim.certified or not require_optimal)
            require(field is None or (field == "complex") == np.iscomplexobj(claim.vector))
            require(dims is None or [*dims] == claim.dims)
            if pattern is not None:
                numbers = [[*dict.fromkeys(pattern)].index(letter) for letter in pattern]
                require(numbers == (claim.pattern or [0] * len(pattern)))
            if not claim.pattern:
                require(_is_true(claim, constraints.problem(tensor, claim, metric), *asked))
            else:
                require(metric is None)
                is_operator = len(claim.pattern) == 2 * len(claim.dims)
                kind = products.Expectation if is_operator else products.Product
                require(_is_true(claim, kind(tensor, claim), *asked))
    except RefusedError, TooLargeError, FloatingPointError, OverflowError, np.linalg.LinAlgError:
        _warn_if_rounded(tensor, certificate)
        return False
    return True


def _warn_if_rounded(tensor: Any, certificate: Any) -> None:
    """JAX's default rounds a tensor as it is built, and then it is not the one that was proved."""
    held, proved = (str(getattr(x, "dtype", "")) for x in (tensor, certificate.bound))
    if held in ("float32", "complex64") and proved == "float64":
        warnings.warn(
            f"the certificate is for a tensor in double precision, but this one is in {held}; "
            "turn on jax_enable_x64 before you build it",
            RuntimeWarning,
            stacklevel=4,
        )


def _is_true(claim: Claim, problem: Problem, rtol: Any, atol: Any) -> bool:
    (value, error), bound = problem.value(), claim.signs[0] * claim.bound
    height, claimed = (max(sign * f for sign in claim.signs) for f in (value, claim.value))

    def allowed(size: Fraction) -> Fraction:
        if rtol is None:
            return claim.relative * size
        relative, absolute = (Fraction(min(float(x), sys.float_info.max)) for x in (rtol, atol))
        return absolute + relative * max(abs(value) - error, Fraction(0))

    def is_close(size: Fraction) -> bool:
        # The solver's own tolerance was rounded, and so was its value.
        meets = not claim.certified or bound - claimed <= allowed(size) * Fraction(65, 64)
        return meets and abs(value - claim.value) + error <= claim.relative * size / 8

    size = abs(value) - error
    if not (is_close(size) and (not claim.certified or bound - height < allowed(size) / 2)):
        size = max(size, problem.norm() / 10)
    require(is_close(size))
    bound += problem.allowance * size
    if claim.certified:
        bound = min(bound, height - error + allowed(size))
    proofs = zip(claim.signs, claim.witnesses, strict=False)
    return all(problem.holds(sign, bound, witness) for sign, witness in proofs)
