"""The parser for polynomial text. Nothing is evaluated as code."""

import re
from collections.abc import Sequence
from decimal import Decimal

from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.polynomials import expansion
from jaxeig.formats.polynomials.expansion import Terms
from jaxeig.formats.polynomials.tokens import Scanner, identity

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_FACTORS = ("name", "number", "pi", "sqrt", "√", "root", "frac", "error", *_CLOSERS)
_PI = Decimal("3.14159265358979323846264338327950288")


class Parser:
    """Recursive descent. After `parse`, `names` spells each variable."""

    def __init__(self, scanner: Scanner, known: Sequence[str]) -> None:
        self.names = list(known)
        self._numbers = {identity(name): index for index, name in enumerate(known)}
        self._spellings: dict[str, int] = {}
        self._stream = iter(scanner)
        self._expander = expansion.Expander()
        self._depth = 0
        self.kind, self.text, self.line = next(self._stream)
        self._previous, self.previous_line = "", self.line

    def parse(self) -> Terms:
        terms = self._sum()
        if self.kind != "end":
            raise self._unexpected()
        return terms

    def _advance(self) -> str:
        self._previous, self.previous_line = self.text, self.line
        self.kind, self.text, self.line = next(self._stream)
        return self._previous

    def _unexpected(self) -> InputError:
        if self.kind == "error":
            return InputError(self.text)
        if self.kind == "end":
            return InputError(
                "the polynomial is empty or truncated: it ends where a term should be"
            )
        return InputError(f"unexpected {quote(self.text)} in the polynomial")

    def _sum(self) -> Terms:
        total: Terms = {}
        while not total or self.kind in ("+", "-"):
            sign = self._sign()
            expansion.add(total, self._product(), sign)
        return total

    def _sign(self) -> int:
        sign = 1
        while self.kind in ("+", "-"):
            sign *= -1 if self._advance() == "-" else 1
        return sign

    def _product(self) -> Terms:
        result = self._power()
        while self.kind in ("*", "/", *_FACTORS):
            stray = self.kind == "number" and self._previous != "}"  # unlike \frac{1}{5} 2
            if self.kind not in "*/" and (stray or self.line != self.previous_line):
                title = "; a title needs # before it" * (self.line != self.previous_line)
                raise InputError(f"an operator is missing before {quote(self.text)}{title}")
            divide = self.kind in ("*", "/") and self._advance() == "/"
            result = (self._expander.divide if divide else self._expander.multiply)(
                result, self._power()
            )
        return result

    def _power(self) -> Terms:
        self._depth += 1
        if self._depth > expansion.MAX_DEPTH + 1:
            raise InputError(
                f"brackets and powers are nested past the limit of {expansion.MAX_DEPTH}"
            )
        sign, result = self._sign(), self._atom()
        if self.kind == "^":
            self._advance()
            result = self._expander.power(result, self._power())
        self._depth -= 1
        return result if sign > 0 else {monomial: -value for monomial, value in result.items()}

    def _atom(self) -> Terms:
        if self.kind == "number":
            if re.fullmatch(r"[1-9]\d{0,2},\d{3}", self.text):
                raise InputError(
                    f"the comma in {self.text} may mark decimals or thousands; use a point"
                )
            return {(): +Decimal(self._advance().lower().replace("d", "e").replace(",", "."))}
        if self.kind == "name":
            return self._name(self._advance())
        if self.kind == "pi":
            self._advance()
            return {(): _PI}
        if self.kind == "frac":
            self._advance()
            return self._expander.divide(self._bracket(), self._bracket())
        if self.kind in ("sqrt", "√", "root"):
            return self._root()
        return self._bracket()

    def _root(self) -> Terms:
        """Of a bracket. A root sign also takes one number, so √2xy is √2·x·y."""
        index: Terms = {(): Decimal(2)}
        kind, name = self.kind, self._advance()
        if kind == "root":
            index = self._atom() if self.kind == "number" else self._bracket()
        if kind == "√" and self.kind in ("number", "pi"):
            inner = self._atom()
        elif self.kind in _CLOSERS:
            inner = self._bracket()
        else:
            raise InputError(f"{quote(name)} needs a number in brackets after it")
        return self._expander.power(inner, self._expander.divide({(): Decimal(1)}, index))

    def _bracket(self) -> Terms:
        if self.kind not in _CLOSERS:
            raise self._unexpected()
        opener = self._advance()
        inner = self._sum()
        if self.kind == "end":
            raise InputError(f"a '{opener}' is never closed; the text may be truncated")
        if self.kind != _CLOSERS[opener]:
            raise self._unexpected()
        self._advance()
        return inner

    def _name(self, name: str) -> Terms:
        if name not in self._spellings:
            key = identity(name)
            if key not in self._numbers:
                self._numbers[key] = len(self.names)
                self.names.append(name)
            self._spellings[name] = self._numbers[key]
        return {(self._spellings[name],): Decimal(1)}
