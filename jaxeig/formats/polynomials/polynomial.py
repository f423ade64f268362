"""Polynomials: text, a dict of exponents, or a SymPy expression."""

import decimal
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np

from jaxeig.formats import checks
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.labels import natural
from jaxeig.formats.polynomials import expansion
from jaxeig.formats.polynomials.expansion import Terms
from jaxeig.formats.polynomials.syntax import Parser
from jaxeig.formats.polynomials.tokens import Scanner, identity
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text
from jaxeig.tensors.kernels.monomials import orderings
from jaxeig.tensors.polynomial import Polynomial
from jaxeig.tensors.sparse import Sparse

MAX_TEXT = 2**24  # characters


def from_polynomial(polynomial: Any, variables: Iterable[Any] | None = None) -> Sparse | Polynomial:
    """The symmetric tensor whose form f is a polynomial, or one tensor for each of its degrees.

    Args:
        polynomial: text such as "3x^2y - y**3", which is parsed and never run; a dict such as
            {(2, 1): 3, (0, 3): -1} from exponents to coefficients; or a SymPy expression.
        variables: every name (or SymPy symbol), in the order of the coordinates. By default,
            those that appear, also in an f(x, y) = in front, with x2 before x10;
            for a dict, x1, x2, and so on.

    Returns:
        A `Sparse` whose `labels` are the names. It holds tensor entries: each coefficient is
        shared among the orderings of its monomial. If the degrees are mixed, a `Polynomial` of
        such terms, by falling degree.

    Example:
        >>> import jaxeig
        >>> tensor = jaxeig.from_polynomial("3x^2y - y**3")
        >>> tensor.labels, tensor.indices.tolist(), tensor.values.tolist()
        (('x', 'y'), [[0, 0, 1], [1, 1, 1]], [1.0, -1.0])
        >>> jaxeig.from_polynomial("x^4 - 2x y + 1")
        Polynomial(orders=[4, 2], dim=2)
    """
    if isinstance(variables, str):
        variables = variables.replace(",", " ").split()
    if variables is None and getattr(polynomial, "is_Poly", False):
        variables = polynomial.gens
    known = None if variables is None else [str(name) for name in variables]
    if known is not None and len(set(map(identity, known))) < len(known):
        raise ValueError(f"variables names a variable twice: {quote(known)}")
    if isinstance(polynomial, str):
        _check_length(polynomial)
        lines, reading = polynomial.strip().splitlines() or [""], Reading()
        tensor = _from_text(lines, range(1, len(lines) + 1), known, len(lines) > 1, reading)
        reading.warn()
        return tensor
    if isinstance(polynomial, Mapping):
        return _from_exponents(polynomial, known)
    if hasattr(polynomial, "as_expr"):
        names = list(known or ())
        with decimal.localcontext(expansion.CONTEXT):
            terms = _SymPy(names).expand(polynomial.as_expr())
        return _tensor(terms, names, known)
    raise TypeError(
        f"a polynomial is text, a dict of exponents or a SymPy expression, not {quote(polynomial)}"
    )


def read(text: Text, reading: Reading) -> Sparse | Polynomial:
    _check_length(text.content)
    text.require_unicode()
    return _from_text(text.lines, text.numbers, None, True, reading)


def _check_length(text: str) -> None:
    if len(text) > MAX_TEXT:
        raise InputError(
            f"a polynomial's text is past the limit of {MAX_TEXT >> 20} MiB; "
            "give a dict of exponents, or a table of indices and values"
        )


def _from_text(
    lines: Sequence[str],
    numbers: Sequence[int],
    known: list[str] | None,
    placed: bool,
    reading: Reading,
) -> Sparse | Polynomial:
    scanner = Scanner(lines, numbers, known or (), reading)
    parser = Parser(scanner, known or ())
    try:
        with decimal.localcontext(expansion.CONTEXT):
            terms = parser.parse()
    except (InputError, decimal.DecimalException) as error:
        cause = str(error) if type(error) is InputError else "a number is too large, or not real"
        raise InputError(cause, parser.line if placed else None) from None
    names = parser.names
    declared, used = {identity(name): name for name in scanner.declared}, set(map(identity, names))
    if declared.keys() & used:
        for name in names:
            if identity(name) not in declared and name[0] not in scanner.vectors:
                raise InputError(
                    f"{quote(name)} is not among the arguments in front; put a number in its "
                    "place, add it there, or list all the names in variables="
                )
        names = names + [name for key, name in declared.items() if key not in used]
    elif known is None:
        _check_constants(terms, names, " ".join(lines))
    return _tensor(terms, names, known)


def _check_constants(terms: Terms, names: list[str], text: str) -> None:
    """Refuse E or I (e or i in LaTeX, 2i in MATLAB) where it would do as a constant too."""
    latex = "\\" in text or "^{" in text
    suspects = {"E", "I", *"ei" * latex, *re.findall(r"(?<![\w.])[\d.]++([ij])\b", text)}
    for name in sorted(suspects.intersection(names)):
        if {chr(ord(name) - 1), chr(ord(name) + 1)}.isdisjoint(names):  # unlike in a, b, c, d, e
            index = names.index(name)
            degrees = {len(m) - m.count(index) for m, c in terms.items() if c}
            mixed = len({len(m) for m, c in terms.items() if c}) > 1
            if (mixed or len(degrees) == 1) and degrees != {0}:
                raise InputError(
                    f"{name} may be a variable or the constant; write the constant as a real "
                    "number, or give the variable another name or list it in variables="
                )


def _from_exponents(table: Mapping[Any, Any], known: list[str] | None) -> Sparse | Polynomial:
    terms: Terms = {}
    names = known
    for exponents, coefficient in table.items():
        whole = isinstance(exponents, tuple) and all(
            isinstance(e, Integral) and int(e) >= 0 for e in exponents
        )
        if not whole:
            raise InputError(f"exponents are tuples of integers from 0 up, not {quote(exponents)}")
        names = names or [f"x{i + 1}" for i in range(len(exponents))]
        if len(exponents) != len(names):
            raise InputError(
                f"{quote(exponents)} needs one exponent for each of {len(names)} variables"
            )
        checks.check_order(max(1, sum(map(int, exponents))))
        monomial = tuple(i for i, exponent in enumerate(exponents) for _ in range(exponent))
        terms[monomial] = _number(coefficient)
    return _tensor(terms, names or [], names)


def _number(value: Any) -> Decimal:
    try:
        if not np.iscomplexobj(value) and math.isfinite(number := float(value)):
            return Decimal(number)
    except TypeError, ValueError, OverflowError:
        pass
    raise InputError(f"the coefficient {quote(value)} is not a finite real number")


class _SymPy:
    """Walks an expression. SymPy's own `expand` would know no limit."""

    def __init__(self, names: list[str]) -> None:
        self._names, self._expander = names, expansion.Expander()
        self._numbers = {name: index for index, name in enumerate(names)}

    def expand(self, node: Any, depth: int = 0) -> Terms:
        if depth > 2 * expansion.MAX_DEPTH:
            raise InputError(f"the expression is nested past the limit of {expansion.MAX_DEPTH}")
        if node.is_Rational:
            return {(): Decimal(node.p) / Decimal(node.q)}
        if node.is_number:
            return {(): _number(node)}
        if node.is_symbol:
            index = self._numbers.setdefault(str(node), len(self._names))
            if index == len(self._names):
                self._names.append(str(node))
            return {(index,): Decimal(1)}
        if not (node.is_Add or node.is_Mul or node.is_Pow):
            raise InputError(f"{quote(node)} has no place in a polynomial")
        result, *rest = [self.expand(argument, depth + 1) for argument in node.args]
        for terms in rest:
            if node.is_Add:
                expansion.add(result, terms)
            else:
                result = (self._expander.power if node.is_Pow else self._expander.multiply)(
                    result, terms
                )
        return result


def _tensor(terms: Terms, names: list[str], known: list[str] | None) -> Sparse | Polynomial:
    if known is not None and len(names) > len(known):
        raise InputError(f"{quote(names[len(known)])} is not among the variables {quote(known)}")
    if not any(terms):
        raise InputError("the polynomial has no variables; it needs degree 1 or more")
    # If everything cancels, the result is the zero tensor of the degree that was written.
    terms = {m: c for m, c in terms.items() if c} or {max(terms, key=len): Decimal(0)}
    checks.check_order(max(map(len, terms)) or 1)
    labels = known or sorted(names, key=lambda name: natural(identity(name)))
    place = {name: index for index, name in enumerate(labels)}
    places = np.array([place[name] for name in names])
    numbers = np.array([float(coefficient) for coefficient in terms.values()])
    if not np.isfinite(numbers).all() or (any(terms.values()) and not numbers.any()):
        raise InputError("a coefficient is outside the range of float64; rescale the polynomial")
    degrees, forms = np.array([len(monomial) for monomial in terms]), []
    for degree in sorted(set(degrees.tolist()) - {0}, reverse=True):
        indices = np.sort(places[np.array([m for m in terms if len(m) == degree])], axis=1)
        values = checks.representable(numbers[degrees == degree] / orderings(indices))
        forms.append(Sparse(indices, values, len(labels), tuple(labels)))
    if len(forms) == 1 and () not in terms:
        return forms[0]
    forms = forms or [Sparse([[0]], [0.0], len(labels), tuple(labels))]
    return Polynomial(forms, checks.representable(numbers[degrees == 0]).sum())
