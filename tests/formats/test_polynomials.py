import math
import re
from fractions import Fraction

import jax
import numpy as np
import pytest
import sympy
from format_references import form, full, read
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeig import from_polynomial

x, y, z = 0.7, -1.3, 2.1

TYPED = {
    "3x^2y - y**3": ("x y", 3 * x**2 * y - y**3),
    "3x²y − y³": ("x y", 3 * x**2 * y - y**3),
    "x1 x_1 + x[1]*x₂ - x_{2}^{2}": ("x1 x2", x * x + x * y - y * y),
    "x10 x2 + 2x1x10": ("x1 x2 x10", z * y + 2 * x * z),
    "-(x + 2y)^3 / 4 + [x - y]{x}y": ("x y", -((x + 2 * y) ** 3) / 4 + (x - y) * x * y),
    "1/2 x^2 + ¾xy + 1½y^2": ("x y", x * x / 2 + 0.75 * x * y + 1.5 * y * y),
    "1e-3x + 2.E2 y + 1.0D+01z": ("x y z", 1e-3 * x + 200 * y + 10 * z),
    "2d + 3e": ("d e", 2 * x + 3 * y),
    "-x^2 - -y·x + x * -y * 2^-1": ("x y", -(x**2) + x * y / 2),
    "x^2^2 + 2^3^2 y^4": ("x y", x**4 + 512 * y**4),
    "f(x, y, z) = xyz;": ("x y z", x * y * z),
    "alpha^2 + alpha*beta": ("alpha beta", x * x + x * y),
    "α² + 0,5αβ": ("α β", x * x + x * y / 2),
    "x_a x_b": ("x_a x_b", x * y),
    "sqrt(2) x + pi y": ("x y", math.sqrt(2) * x + math.pi * y),
    "(x + 1)^2 - 2x - 0.1 - 0.2 - 0.7": ("x", x * x),
    "x^2 + y/3 + y/3 + y/3 - y": ("x y", x * x),
    "x^2 +\n y^2\n - xy": ("x y", x * x + y * y - x * y),
    "x(1)^4 + x(2)^4": ("x(1) x(2)", x**4 + y**4),
    "f = @(x) 2*x(1).*x(2) ...\n - x(2).^2./4": ("x(1) x(2)", 2 * x * y - y * y / 4),
    "x.^2.*y": ("x y", x * x * y),
    "Sqrt[2] x[[1]] x[[2]]": ("x[[1]] x[[2]]", math.sqrt(2) * x * y),
    "f[x_, y_] := Pi x + Sqrt[1/4] y (* note *)": ("x y", math.pi * x + y / 2),
    r"1.5`*^-2 Subscript[x, 1] \[Alpha]": ("alpha x_{1}", 0.015 * x * y),
    r"\frac{1}{2}x^2 y": ("x y", x * x * y / 2),
    r"$\tfrac12\alpha\,\beta - \sqrt[3]{8}\left(\alpha\right)^2$": (
        "alpha beta",
        x * y / 2 - 2 * x * x,
    ),
    "√2xy + √(1/4)x²": ("x y", math.sqrt(2) * x * y + x * x / 2),
    "2πx": ("x", 2 * math.pi * x),
    "x(y + z) + y(z)": ("x y z", x * (y + z) + y * z),
    "x1(x2 - x3)": ("x1 x2 x3", x * (y - z)),
    "alpha(alpha + beta)": ("alpha beta", x * (x + y)),
    "E^2 - p^2": ("E p", x * x - y * y),
    "xy - yx": ("x y", 0),
}


@pytest.mark.parametrize("text", TYPED)
def test_text_as_people_type_it(text):
    names, value = TYPED[text]
    tensor = from_polynomial(text)
    assert tensor.labels == tuple(names.split())
    assert form(tensor, [x, y, z][: tensor.dim]) == pytest.approx(value, rel=1e-13)


def test_variables_fix_the_order_and_the_names():
    tensor = from_polynomial("2ab c + ab^2", variables=["c", "unused", "ab"])
    assert tensor.labels == ("c", "unused", "ab")
    assert full(tensor).tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 1]]
    assert from_polynomial("x[1] x[2]", "x_2, x_1").labels == ("x_2", "x_1")
    with pytest.raises(ValueError, match="'y' is not among the variables"):
        from_polynomial("xy", ["x"])
    with pytest.raises(ValueError, match="twice"):
        from_polynomial("x1", ["x1", "x_1"])


MONOMIALS = st.lists(st.integers(0, 2), min_size=4, max_size=4).map(
    lambda picks: tuple(picks.count(i) for i in range(3))
)


@given(st.dictionaries(MONOMIALS, st.fractions(-9, 9, max_denominator=7), min_size=1, max_size=4))
def test_text_dict_and_sympy_agree_with_the_terms(table):
    names = ["x", "y", "z"]
    value = sum(float(c) * x**i * y**j * z**k for (i, j, k), c in table.items())
    text = " + ".join(f"{c} x^{i}y**{j}*z^({k})" for (i, j, k), c in table.items())
    inputs = [table, text]
    if any(table.values()):
        inputs.append(sympy.Poly.from_dict(table, sympy.symbols(names)))
    for polynomial in inputs:
        assert form(from_polynomial(polynomial, names), [x, y, z]) == pytest.approx(
            value, abs=1e-11
        )


def test_sympy_expressions_are_expanded():
    a, b = sympy.symbols("a10 a9")
    tensor = from_polynomial((a - sympy.sqrt(2) * b) ** 3 / 3)
    assert tensor.labels == ("a9", "a10")
    assert form(tensor, [x, y]) == pytest.approx((y - math.sqrt(2) * x) ** 3 / 3)
    for bad in (sympy.sin(a), a / b, sympy.I * a, (a + b) ** 100000):
        with pytest.raises(ValueError, match="polynomial|exponent|real|limit"):
            from_polynomial(bad)


BAD = [
    ("x^2 + x + E*y^2", "E may be a variable or the constant"),
    ("x^2\ny^2", "line 2: an operator is missing"),
    ("x 2", "an operator is missing"),
    ("", "empty"),
    ("7", "no variables"),
    ("x^2 +", "truncated"),
    ("(x + y", "never closed"),
    ("(x + y]", "unexpected ']'"),
    ("x^2/y", "division by a variable"),
    ("x/0", "division by zero"),
    ("x^-1", "exponent -1"),
    ("x^1.5", "exponent 1.5"),
    ("2^x", "exponent holds a variable"),
    ("sin(x)", "'sin' has no place"),
    ("f(x) y", "'f' before a bracket could be a function"),
    ("g(x + y)^2", "'g' before a bracket"),
    ("x(1, 2)^2", "'x' before a bracket"),
    ("x(2) + x", "'x' before a bracket"),
    ("Re(x + y)", "'Re' before a bracket"),
    ("gamma(3) x^2", "'gamma' before a bracket"),
    ("besselj (x + y)", "'besselj' before a bracket"),
    ("Exp[2] x y", "'Exp' before a bracket"),
    ("Abs[x] y", "'Abs' before a bracket"),
    ("Conjugate[x] y", "'Conjugate' before a bracket"),
    (r"\overline{x} y", r"'\\overline' has no place"),
    ("GoldenRatio x^2", "'GoldenRatio' has no place"),
    ("E*x^2 + E*y^2", "E may be a variable or the constant"),
    ("1i*x.^2", "i may be a variable or the constant"),
    ("x^{(1)} x^{(2)}", "may be an index or a power"),
    ("√x y", "needs a number"),
    ("1,000x", "decimals or thousands"),
    ("1e999x", "range of float64"),
    ("9^9^9^9 x", "too large"),
    ("__import__('os').getcwd()", "unexpected '_'"),
    ("(x+y+z)^100000", "degree 100000 is past the limit"),
    ("(a+b+c+d+e+f+g+h+i+j)^60", "products of terms"),
    ("(" * 10_000 + "x" + ")" * 10_000, "nested past the limit"),
    ("x" + "^1" * 10_000, "nested past the limit"),
    ({(1, 1): 1, (2,): 1}, "one exponent for each"),
    ({(3, -1): 1}, "integers from 0 up"),
    ({(10**12,): 1}, "outside the limits"),
    ({(2,): 1j}, "finite real"),
]


@pytest.mark.parametrize(("polynomial", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_polynomials(polynomial, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        from_polynomial(polynomial)


def test_a_coefficient_outside_float32_is_refused_without_x64():
    with jax.enable_x64(False), pytest.raises(ValueError, match="range of float32"):
        from_polynomial("1e60 x^2")


def test_files(tmp_path):
    text = "# a cubic\r\n\r\n3 x² y\r\n − 1.5 y³\r\n"
    tensor, reading = read(tmp_path, "p.TXT", text.encode("utf-16"))
    assert reading["format"] == "polynomial"
    assert form(tensor, [x, y]) == pytest.approx(3 * x * x * y - 1.5 * y**3)
    mixed, _ = read(tmp_path, "p.txt", "# title\nx^2 + z^2\n + y\n")
    assert mixed([x, y, z]) == pytest.approx(x * x + z * z + y)


def test_mixed_degrees_give_a_term_each():
    a, b = sympy.symbols("x1 x2")
    table = {(3, 0): 1, (1, 1): Fraction(1, 2), (0, 1): -2, (0, 0): 7}
    for given_ in ("x1^3 + x1 x2/2 - 2x2 + 7", table, a**3 + a * b / 2 - 2 * b + 7):
        p = from_polynomial(given_)
        assert [term.order for term in p.terms] == [3, 2, 1] and p.labels == ("x1", "x2")
        assert p([x, y]) == pytest.approx(x**3 + x * y / 2 - 2 * y + 7)
    assert from_polynomial("(x + 1)^2 - 2x - 1").values.tolist() == [1.0]
    assert from_polynomial("x - x + 3")([x]) == 3


@settings(max_examples=300)
@given(st.text("xy12 0.+-*/^()[]_,e²½\n=#", max_size=12))
def test_any_text_gives_a_tensor_or_a_value_error(text):
    try:
        tensor = from_polynomial(text)
    except ValueError as error:
        assert "\n" not in str(error)
    else:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tensor))
        assert len(tensor.labels) == tensor.dim


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "names", "value"),
    [
        ("f(x,y,z) = x^2 + 2y^2", "x y z", x * x + 2 * y * y),
        ("f[x_, y_, z_] := y z", "x y z", y * z),
        ("f = @(x, y) y.^2", "x y", y * y),
        ("f(x_1, x_2, x_3) = x2^2", "x_1 x2 x_3", y * y),
        ("f(x, y) = x1 y1 + x2^2", "x1 x2 y1", x * z + y * y),
        ("f(x) = x1 x2", "x1 x2", x * y),
        ("H(px, py) = px**2 + 3py**2", "px py", x * x + 3 * y * y),
        ("f(d, e, f) = 4d+5e+6f", "d e f", 4 * x + 5 * y + 6 * z),
        ("2e-3x + 5e+1y", "x y", 2e-3 * x + 50 * y),
        ("2e-3*d + 1e-1*f", "d f", 2e-3 * x + 0.1 * y),
    ],
)
def test_arguments_in_front_are_the_variables(text, names, value):
    tensor = from_polynomial(text)
    assert tensor.labels == tuple(names.split())
    assert form(tensor, [x, y, z][: tensor.dim]) == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "names", "value"),
    [
        ("px**2 + py**2", "px py", 1 + 4),
        ("vx^2 + vy^2 + vz^2", "vx vy vz", 1 + 4 + 9),
        ("ax^2+bxy+cy^2", "a b c x y", 16 + 2 * 20 + 3 * 25),
        ("a+2b+3c+4d+5e+6f", "a b c d e f", 91),
        ("f(x, y) = a x^2 + y^3", "a x y", 4 + 27),
    ],
)
def test_letters_that_may_be_split_or_joined_need_the_variables(text, names, value):
    with pytest.raises(ValueError, match="variables="):
        from_polynomial(text)
    tensor = from_polynomial(text, names)
    assert form(tensor, range(1, tensor.dim + 1)) == pytest.approx(value)


@pytest.mark.parametrize("text", ["px^2 + m^2", "axy + byz"])
def test_letters_far_apart_warn(text):
    with pytest.warns(UserWarning, match="variables="):
        from_polynomial(text)
