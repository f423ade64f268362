"""Polynomial text to tokens: which letters are one name, a product, or a function."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from jaxeig.formats.checks import quote
from jaxeig.formats.polynomials import notation
from jaxeig.formats.reading import Reading

_LETTER = r"[^\W\d_]"
_SUBSCRIPT = r"(?:_?[0-9]+|_\{[0-9]+\}|\[ *[0-9]+ *\]|\[\[ *[0-9]+ *\]\])"
_ELEMENT = re.compile(r"\( *[0-9]+ *\)")  # MATLAB's x(1)
_NUMBER = (
    r"[0-9]*+\.[0-9]+[dD][-+][0-9]{2,3}"  # Fortran; a looser form would swallow the variable d
    r"|(?:[0-9]+(?:,[0-9]+|\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
)
_NAME = (
    rf"(?P<command>\\)?(?P<word>{_LETTER}+(?:_{_LETTER}+(?!{_LETTER}|_))?)"
    rf"(?P<subscript>{_SUBSCRIPT}*)"
)
_GREEK = {
    *("alpha", "beta", "gamma", "delta", "epsilon", "varepsilon", "zeta", "eta", "theta", "ell"),
    *("vartheta", "iota", "kappa", "lambda", "mu", "nu", "xi", "rho", "varrho", "sigma", "tau"),
    *("upsilon", "phi", "varphi", "chi", "psi", "omega"),
}
_FUNCTIONS = {
    *("sin", "cos", "tan", "cot", "sec", "csc", "exp", "log", "ln", "abs", "sinh", "cosh", "tanh"),
    *("erf", "Catalan", "Degree", "EulerGamma", "GoldenRatio", "Infinity"),
}
_KEYWORDS = {"pi": "pi", "π": "pi", "Pi": "pi", "PI": "pi", "sqrt": "sqrt", "Sqrt": "sqrt"}
_COMMANDS = {"pi": "pi", "sqrt": "sqrt", "root": "root"} | dict.fromkeys(
    ("frac", "dfrac", "tfrac", "cfrac"), "frac"
)
_WORDS = {"eta", "mu", "nu", "xi", *_KEYWORDS, *_FUNCTIONS}
_APPLIED = re.compile(f"({'|'.join(_FUNCTIONS)})[xyz]")  # sinx
_EXPONENT = re.compile(r"(?<![\w.^])[0-9.]++([dDf])[-+]?[0-9]++ *+\*(?!\*)")  # 1.0d0*, 1f0*
_BRACKET = re.compile(r"(?P<space> *+)[(\[]")
_SUM = re.compile(  # a bracket that holds a sum, or a further bracket
    r" *+[(\[] *+[-+]?+(?:[^-+,()\[\]]|(?<=[0-9]),(?=[0-9])|\[+[0-9]+\]+|\([0-9]+\)){0,200}+[-+(]"
)
_LIST = "list the names in variables=, or in front as in f(a, b) ="

Token = tuple[str, str, int]  # kind, text, line; the text of the kind "error" is the message


def identity(name: str) -> str:
    """The same string for x1, x_1, x_{1}, x[1], x[[1]], x(1) and x₁."""
    name = re.sub(r"_?[\[{(]\[? *(\d+) *\]?[\]})]", r"_\1", unicodedata.normalize("NFKC", name))
    return re.sub(r"(?<=\D)_(?=\d)", "", name)


class Scanner:
    """Iterates over the tokens. The whole text helps to tell what a run of letters is."""

    def __init__(
        self, lines: Sequence[str], numbers: Sequence[int], known: Sequence[str], reading: Reading
    ) -> None:
        (self._lines, declared), self._numbers = notation.normalise(lines), numbers
        text, self._listed = " ".join(self._lines), bool(known)
        # In f(x, y) = x1 y1 + x2 y2 the arguments are vectors.
        indexed = set(re.findall(rf"({_LETTER})(?=_?\{{?[0-9]|[(\[]++ *+[0-9]++ *+[)\]])", text))
        self.vectors = [name for name in declared if name in indexed and not known]
        self.declared = [name for name in declared if name not in indexed and not known]
        known = known or self.declared
        self._reading = reading
        self._alone = set(re.findall(rf"(?<!{_LETTER}){_LETTER}(?!{_LETTER})", text)) | set(known)
        self._known = set(map(identity, known))
        self._arrays = {name.rstrip("0123456789") for name in self._known if name[-1:].isdigit()}
        words = sorted((name for name in known if len(name) > 1), key=len, reverse=True)
        given = "|".join(
            re.escape(word) for word in words if not re.fullmatch(_LETTER + _SUBSCRIPT, word)
        )
        self._pattern = re.compile(
            rf"(?P<number>{_NUMBER})|(?P<given>\\?(?:{given or '(?!)'})(?!{_SUBSCRIPT}))"
            rf"|(?P<name>{_NAME})|\*\*|\^\{{\([0-9]+\)\}}|\S"
        )
        self._starred = bool(re.search(r"(?<!\*)\*(?!\*)", text))
        self._spaced = bool(re.search(r"\S [-+] ", text))
        bare = re.sub(_NUMBER, " ", text)
        self._raised = set(re.findall(rf"(?<!{_LETTER})({_LETTER}{{2}}) *+(?:\^|\*\*)", bare))
        runs = {run for run in re.findall(f"{_LETTER}+", bare) if run not in _WORDS | _GREEK}
        self._runs = runs - self._known
        self._letters = {c for run in runs if len(run) < 3 for c in run}
        # Where products have a *, a letter that only ever sits inside numbers may be an exponent.
        marks = {match[1] for match in _EXPONENT.finditer(text)}
        rest = " ".join([_EXPONENT.sub(" ", text), *known]) if marks else ""
        self._exponents = {m for m in marks if not re.search(f"(?<![a-zA-Z0-9.]){m}", rest)}
        # A name that somewhere has no bracket after it is a variable, and no function.
        self._plain = set(self._known)
        if "(" in text or "[" in text:
            for match in self._pattern.finditer(text):
                if match["name"]:
                    names = self._split(match)
                    self._plain.update(
                        map(identity, names[:-1] if _BRACKET.match(text, match.end()) else names)
                    )

    def __iter__(self) -> Iterator[Token]:
        for line, number in zip(self._lines, self._numbers, strict=True):
            at = 0
            while match := self._pattern.search(line, at):
                at = match.end()
                if match["number"] and (inner := self._letter_inside(match)):
                    at = match.start() + inner.end(1)
                    cure = f"write {inner[1]}*{inner[2]} for the variable, or * after the number"
                    cause = f"{quote(match[0])} may be a number, or hold the variable {inner[2]}"
                    if inner[2] in self._known and inner[2] not in self._letters:
                        yield "number", inner[1], number
                    elif self._splits_number(match, inner[2]):
                        yield "error", f"{cause}; {cure}, or {_LIST}", number
                    else:
                        at = match.end()
                        if not self._reading.doubts:
                            self._reading.doubt(
                                f"{cause}, and is read as a number; {cure}, or {_LIST}"
                            )
                        yield "number", match[0], number
                elif match["number"]:
                    yield "number", match[0], number
                elif match["given"]:
                    yield "name", match[0].lstrip("\\"), number
                elif not match["name"]:
                    yield *_symbol(match[0]), number
                elif (element := _ELEMENT.match(line, at)) and self._is_array(match):
                    at = element.end()
                    yield "name", match["word"] + element[0], number
                else:
                    yield from ((kind, text, number) for kind, text in self._word(match))
        yield "end", "", self._numbers[-1]

    def _letter_inside(self, match: re.Match[str]) -> re.Match[str] | None:
        """In 4d+5e+6f the e is a variable, and in 5e+6x it marks an exponent."""
        inner = re.fullmatch(r"(?!1[eE])([0-9.]+)([eE])[-+][1-9][0-9]*", match[0])
        after = match.string[match.end() : match.end() + 1]
        if inner is None or self._starred or ("." in inner[1] and after not in ("f", "F")):
            return None
        near = {chr(ord(inner[2]) + step) for step in (-1, 0, 1)}
        return inner if (inner[2] in self._known if self._known else near & self._letters) else None

    def _splits_number(self, match: re.Match[str], letter: str) -> bool:
        """Whether the sign in 5e+6 looks like the text's others, and e like a variable."""
        follows = match.string.startswith(chr(ord(letter) + 1), match.end())
        follows &= not re.search(r"\^|\*\*", match.string)  # as in a linear form, 4d+5e+6f
        return not self._spaced and (follows or letter in self._letters)

    def _question(self, word: str, names: list[str]) -> str | None:
        """Refuse or doubt a run of letters that could be one name as well as a product."""
        if word not in self._runs or self._listed or len(word) < 2:
            return None
        if len(names) == 2 and not self._alone.issuperset(word):
            components = {word[0] + axis for axis in "xyz"} & self._runs  # as in px, py
            vector = {word} < components and word[0] not in "xyz" and word[0] not in self._alone
            vector &= self._alone.isdisjoint("xyz") and self._runs.isdisjoint(("xy", "xz", "yz"))
            # In px^2 + py^2 the two readings differ even in what is squared.
            is_ambiguous = vector and components <= self._raised
            doubtful = vector or not _are_near(word)
        else:
            whole = len(names) == 1 and not self._starred  # as bxy is in ax^2 + bxy
            is_ambiguous = whole and self._letters.issuperset(word[-2:])
            doubtful = whole and set(word[-2:]) <= set("xyz")
        cause = f"{quote(word)} may be one variable or a product"
        cure = f"write * in products, or {_LIST}"
        if doubtful and not self._reading.doubts:
            self._reading.doubt(f"{cause}, and is read as {'*'.join(names)}; {cure}")
        return f"{cause}; {cure}" if is_ambiguous else None

    def _split(self, match: re.Match[str]) -> list[str]:
        """A run of letters is a product, like xy or abcd, or one name, like alpha."""
        word, subscript = match["word"], match["subscript"]
        spelled = len(word) == 1 or "_" in word or match["command"]
        product = self._alone.issuperset(word) or (
            word not in _WORDS and (len(word) == 2 or _are_near(word))
        )
        if product and not spelled:
            return [*word[:-1], word[-1] + subscript]
        return [word + subscript]

    def _is_array(self, match: re.Match[str]) -> bool:
        word = match["word"]
        if match["subscript"] or match["command"] or word in _KEYWORDS:
            return False
        return word in self._arrays or (len(word) == 1 and word not in self._plain)

    def _word(self, match: re.Match[str]) -> list[tuple[str, str]]:
        word, subscript, names = match["word"], match["subscript"], self._split(match)
        index = re.fullmatch(r"\[ *([0-9]+) *\]", subscript)
        if match["command"] and word.partition("_")[0].lower() not in _GREEK:
            if word in _COMMANDS and not subscript:
                return [(_COMMANDS[word], word)]
            if word == "sqrt" and index:
                return [("root", word), ("number", index[1])]
            return [("error", f"{quote(match[0])} has no place in a polynomial")]
        if len(names) == 1 and identity(names[0]) not in self._known:
            if word in _KEYWORDS and not subscript:
                return [(_KEYWORDS[word], word)]
            if _KEYWORDS.get(word) == "sqrt" and index:
                return [("sqrt", word), ("[", "["), ("number", index[1]), ("]", "]")]
            if word in self._exponents:
                cure = f"write e for an exponent, or * before the variable {word}{subscript}"
                return [("error", f"{quote(word)} may mark the exponent of a number; {cure}")]
            if word in _FUNCTIONS or _APPLIED.fullmatch(word) or word.lower() in ("nan", "inf"):
                return [("error", f"{quote(word)} has no place in a polynomial")]
        if self._could_be_function(match, names):
            cause = (
                f"{quote(word)} before a bracket could be a function, which has no place in "
                "a polynomial; for a product write * before the bracket, and for an indexed "
                f"variable write {quote(word[0] + '1')}"
            )
            return [("error", cause)]
        if not match["command"] and (refusal := self._question(word, names)):
            return [("error", refusal)]
        return [("pi" if n == "π" and n not in self._known else "name", n) for n in names]

    def _could_be_function(self, match: re.Match[str], names: list[str]) -> bool:
        word, line = match["word"], match.string
        built_in = re.fullmatch(r"[A-Z]\w*[a-z]\w*", word) and re.match(
            r"\[[ 0-9]", match["subscript"]
        )
        if built_in and word not in self._arrays:  # Mathematica's Exp[2]
            return True
        bracket = _BRACKET.match(line, match.end())
        if bracket is None or names[-1] == "π":
            return False
        if _ELEMENT.match(line, bracket.end() - 1) and not match["subscript"]:
            return True
        if self._plain.issuperset(map(identity, names)):
            return False
        if len(word.partition("_")[0]) > 1 and len(names) == 1:  # one name of several letters
            greek = word in _GREEK and (match["command"] or word not in ("beta", "gamma", "zeta"))
            return not (greek and bracket["space"])
        if len(names) == 1 and bracket["space"]:
            return False
        word = word.partition("_")[0]
        letters = word.islower() and list(word) == sorted(word) and word not in ("f", "g", "h")
        return not (letters and _SUM.match(line, match.end()))


def _are_near(letters: str) -> bool:
    return ord(max(letters)) - ord(min(letters)) < 6


def _symbol(text: str) -> tuple[str, str]:
    if text.startswith("^{"):
        return "error", f"{text} may be an index or a power; write _{text[3:-2]} or ^{text[3:-2]}"
    return "^" if text == "**" else text, text
