"""Polynomial arithmetic within a budget.

A polynomial is a dict from monomials, which are sorted tuples of variable numbers, to decimal
coefficients. With 60 digits, 0.1 + 0.2 − 0.3 cancels exactly and no number grows without end.
"""

import decimal
import math
from decimal import Decimal

from jaxeig.formats.checks import MAX_ORDER, InputError

Terms = dict[tuple[int, ...], Decimal]

CONTEXT = decimal.Context(prec=60, traps=[decimal.Overflow, decimal.InvalidOperation])
MAX_DEPTH = 100
MAX_PRODUCTS = 500_000
_CANCELLED = Decimal("1e-55")
_ZERO = Decimal(0)


def add(total: Terms, terms: Terms, sign: int = 1) -> None:
    """Add `sign` times `terms` to `total`, in place."""
    for monomial, coefficient in terms.items():
        result = total.get(monomial, _ZERO) + sign * coefficient
        total[monomial] = result if abs(result) > _CANCELLED * abs(coefficient) else _ZERO


def constant(terms: Terms) -> Decimal | None:
    """The value of a polynomial with no variables, or else None."""
    return None if any(terms) else terms.get((), _ZERO)


class Expander:
    """Multiplies polynomials out, and refuses before the work passes the limit."""

    def __init__(self) -> None:
        self._left = float(MAX_PRODUCTS)

    def _check(self, cost: float) -> None:
        if cost > self._left:
            raise InputError(
                f"multiplying out is past the limit of {MAX_PRODUCTS:,} products of terms; "
                "use jaxeig.CP for powers of linear forms"
            )

    def multiply(self, left: Terms, right: Terms) -> Terms:
        degree = max(map(len, left)) + max(map(len, right))
        _check_degree(degree)
        if len(left) == len(right) == 1:  # costs no more than reading it did
            ((a, p),), ((b, q),) = left.items(), right.items()
            return {tuple(sorted(a + b)): p * q}
        cost = len(left) * len(right) * max(1, degree / 16)
        self._check(cost)
        self._left -= cost
        product: Terms = {}
        for a, p in left.items():
            for b, q in right.items():
                monomial = tuple(sorted(a + b))
                product[monomial] = product.get(monomial, _ZERO) + p * q
        return product

    def power(self, base: Terms, exponent: Terms) -> Terms:
        value, count = constant(base), constant(exponent)
        if count is None:
            raise InputError("an exponent holds a variable, so this is not a polynomial")
        if value is not None:
            if value == 0 and count < 0:
                raise InputError("division by zero")
            return {(): value**count if count else Decimal(1)}
        if count < 0 or count != count.to_integral_value():
            raise InputError(f"the exponent {count:.6g} is not a whole number from 0 up")
        _check_degree(count * max(map(len, base)))
        if all(len(monomial) == 1 for monomial in base) and count > 1:
            # The size of a power of a linear form is known, so a hopeless one is refused at once.
            self._check(len(base) * math.comb(len(base) + int(count) - 2, int(count) - 1))
        result: Terms = {(): Decimal(1)}
        for _ in range(int(count)):
            result = self.multiply(result, base)
        return result

    def divide(self, left: Terms, right: Terms) -> Terms:
        if constant(right) is None:
            raise InputError("division by a variable, so this is not a polynomial")
        return self.multiply(left, self.power(right, {(): Decimal(-1)}))


def _check_degree(degree: int | Decimal) -> None:
    if degree > MAX_ORDER:
        raise InputError(f"degree {degree:.9g} is past the limit of {MAX_ORDER}")
