"""The parser for polynomial text. Nothing is evaluated as code."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from decimal import Decimal

from jaxeig.formats import expansion
from jaxeig.formats.cells import MINUS
from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.expansion import Terms

_SYMBOLS = MINUS | dict.fromkeys(map(ord, "·⋅×∗∙"), "*") | str.maketrans("÷⁄", "//")
_LETTER = r"[^\W\d_]"
_SUBSCRIPT = r"(?:_?[0-9]+|_\{[0-9]+\}|\[ *[0-9]+ *\])"
_NUMBER = (
    r"[0-9]*\.[0-9]+[dD][-+][0-9]{2,3}"  # Fortran; a looser form would swallow the variable d
    r"|(?:[0-9]+(?:,[0-9]+|\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
)
_NAME = rf"(?P<word>{_LETTER}+(?:_{_LETTER}+(?!{_LETTER}|_))?)(?P<subscript>{_SUBSCRIPT}*)"
_HEAD = re.compile(r"\s*\w+ *(\([\w\s,.\[\]]*\))? *:?=")  # f(x, y) =
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_FUNCTIONS = {"sin", "cos", "tan", "exp", "log", "ln", "abs", "sinh", "cosh", "tanh"}
_WORDS = {"eta", "mu", "nu", "xi", "pi", "sqrt"} | _FUNCTIONS
_PI = Decimal("3.14159265358979323846264338327950288")

Token = tuple[str, str, int]  # kind, text, line


def identity(name: str) -> str:
    """The same string for x1, x_1, x_{1}, x[1] and x₁."""
    name = unicodedata.normalize("NFKC", name)
    return re.sub(r"(?<=\D)_(?=\d)", "", re.sub(r"_?[\[{] *(\d+) *[\]}]", r"_\1", name))


def _normalise(line: str) -> str:
    if not line.isascii():
        # NFKC turns superscripts into plain digits, and 1½ into 11/2.
        line = re.sub("[⁺⁻]?[⁰¹²³⁴-⁹]+", lambda match: f"^({match[0]})", line)
        line = re.sub("([0-9]*)([¼-¾⅐-⅞])", lambda match: f"(0{match[1]}+{match[2]})", line)
        line = unicodedata.normalize("NFKC", line).translate(_SYMBOLS)
    return line.partition("#")[0].replace("\\cdot", "*").rstrip(" \t\\")


def _tokens(lines: Sequence[str], numbers: Sequence[int], known: Sequence[str]) -> Iterator[Token]:
    lines = [_normalise(line) for line in lines]
    lines[-1] = lines[-1].rstrip(";")
    if head := _HEAD.match(lines[0]):
        lines[0] = lines[0][head.end() :]
    alone = set(re.findall(rf"(?<!{_LETTER}){_LETTER}(?!{_LETTER})", " ".join(lines))) | set(known)
    words = sorted((name for name in known if len(name) > 1), key=len, reverse=True)
    given = "|".join(
        re.escape(word) for word in words if not re.fullmatch(_LETTER + _SUBSCRIPT, word)
    )
    pattern = re.compile(
        rf"(?P<number>{_NUMBER})|(?P<given>(?:{given or '(?!)'})(?!{_SUBSCRIPT}))"
        rf"|(?P<name>{_NAME})|\*\*|\S"
    )
    for line, number in zip(lines, numbers, strict=True):
        for match in pattern.finditer(line):
            if match["number"]:
                yield "number", match[0], number
            elif match["name"] and _is_product(match["word"], alone):
                yield from (("name", letter, number) for letter in match["word"][:-1])
                yield "name", match["word"][-1] + match["subscript"], number
            elif match["name"] or match["given"]:
                yield "name", match[0], number
            else:
                yield "^" if match[0] == "**" else match[0], match[0], number
    yield "end", "", numbers[-1]


def _is_product(word: str, alone: set[str]) -> bool:
    """Whether a run of letters is a product, like xy or abcd, and not a name, like alpha."""
    if len(word) == 1 or "_" in word or (word in _WORDS and not alone.issuperset(word)):
        return False
    return len(word) == 2 or alone.issuperset(word) or ord(max(word)) - ord(min(word)) < 6


class Parser:
    """Recursive descent. After `parse`, `names` spells each variable and `lines` places terms."""

    def __init__(self, lines: Sequence[str], numbers: Sequence[int], known: Sequence[str]) -> None:
        self.names = list(known)
        self.lines: dict[tuple[int, ...], int] = {}
        self._numbers = {identity(name): index for index, name in enumerate(known)}
        self._spellings: dict[str, int] = {}
        self._stream = _tokens(lines, numbers, known)
        self._expander = expansion.Expander()
        self._depth = 0
        self.kind, self.text, self.line = next(self._stream)
        self.previous_line = self.line

    def parse(self) -> Terms:
        terms = self._sum()
        if self.kind != "end":
            raise self._unexpected()
        return terms

    def _advance(self) -> str:
        text, self.previous_line = self.text, self.line
        self.kind, self.text, self.line = next(self._stream)
        return text

    def _unexpected(self) -> InputError:
        if self.kind == "end":
            return InputError(
                "the polynomial is empty or truncated: it ends where a term should be"
            )
        return InputError(f"unexpected {quote(self.text)} in the polynomial")

    def _sum(self) -> Terms:
        total: Terms = {}
        while not total or self.kind in ("+", "-"):
            sign, line = self._sign(), self.line
            terms = self._product()
            expansion.add(total, terms, sign)
            if self._depth == 0:
                self.lines.update(dict.fromkeys(terms, line))
        return total

    def _sign(self) -> int:
        sign = 1
        while self.kind in ("+", "-"):
            sign *= -1 if self._advance() == "-" else 1
        return sign

    def _product(self) -> Terms:
        result = self._power()
        while self.kind in ("*", "/", "name", "number", *_CLOSERS):
            if self.kind not in "*/" and (self.kind == "number" or self.line != self.previous_line):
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
                if name in ("pi", "π"):
                    return {(): _PI}
                if name == "sqrt" and self.kind in _CLOSERS:
                    return self._expander.power(self._atom(), {(): Decimal("0.5")})
                if name in _FUNCTIONS or name == "sqrt" or name.lower() in ("nan", "inf"):
                    raise InputError(f"{quote(name)} has no place in a polynomial")
                self._numbers[key] = len(self.names)
                self.names.append(name)
            self._spellings[name] = self._numbers[key]
        return {(self._spellings[name],): Decimal(1)}
