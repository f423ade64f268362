"""`solve` in two and three dimensions, where the default proves its answer."""

import functools

import jax
import numpy as np
import pytest
import sphere_reference as reference

import jaxeig
from jaxeig import Packed

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
RELATIVE = {"float32": 5e-4, "float64": 1e-7}


def check(solution, exact, norms, dtype):
    tolerance = RELATIVE[dtype] * np.maximum(np.abs(exact), norms / 10)
    assert solution.value.dtype == dtype and solution.certified.all() and solution.converged.all()
    assert np.all(solution.bound >= exact) and np.all(abs(solution.value - exact) <= tolerance)


def special(order):
    """Functions with their maxima: rings, ties and flat regions, in a slanted frame."""
    u, v, w = np.linalg.qr(np.random.default_rng(order).normal(size=(3, 3)))[0]
    yield lambda x: np.cos(order * np.arccos(x @ u)), 1
    yield lambda x: (x @ u) ** order + (x @ v) ** order + (x @ w) ** order, 1
    yield lambda x: (x @ u) ** order + 1.002 * (x @ v) ** order, 1.002
    yield lambda x: 0 * x[:, 0], 0
    if order % 2 == 0:
        yield lambda x: -((x @ u) ** order), 0
        yield lambda x: 2 - (x @ u) ** order, 2
        yield lambda x: -1 + 1e-5 * (x @ u) ** order, -1 + 1e-5
        yield lambda x: 1 + 0 * x[:, 0], 1


@pytest.mark.parametrize(
    ("order", "dtype"),
    [(4, "float32"), (3, "float64"), slow(4, "float64"), slow(8, "float64"), slow(16, "float32")],
)
def test_gaussian_and_degenerate_forms_are_proved(order, dtype):
    functions, exact = zip(*special(order), strict=True)
    random = reference.gaussian(np.random.default_rng(0), 3, order, 6).astype(dtype)
    entries = np.vstack([[reference.fitted(f, 3, order) for f in functions], random]).astype(dtype)
    exact = np.array([*exact, *(reference.maximum_of(3, (e, order)) for e in random)])
    solution = jax.jit(jaxeig.solve)(Packed(entries, order))
    check(solution, exact, reference.norm(entries, 3, order), dtype)


def test_the_search_alone_finds_a_maximum_that_random_starts_missed():
    entries = jax.random.normal(jax.random.key(0), (10000, 45), "float32")[5839]
    solution = jaxeig.solve(Packed(entries, 8), certify=False)
    np.testing.assert_allclose(solution.value, reference.maximum_of(3, (entries, 8)), rtol=1e-5)


def test_a_higher_point_that_the_proof_meets_replaces_the_search():
    # The search takes two starts at order 3, and here three peaks are nearly of one height.
    rng = np.random.default_rng(0)
    frames = np.linalg.qr(rng.normal(size=(12, 3, 3)))[0]
    entries = np.array([1, 1, 1.0001]) @ (reference.basis(frames, 3) / reference.counts(3, 3))
    assert jaxeig.solve(Packed(entries, 3), certify=False).value.min() < 1.00005
    solution = jaxeig.solve(Packed(entries, 3))
    check(solution, 1.0001, 0, "float64")
    np.testing.assert_allclose(solution.vector, frames[:, 2], atol=1e-12)


@pytest.mark.parametrize(
    ("dim", "orders", "dtype"),
    [(2, (5, 2, 1), "float64"), slow(3, (4, 2, 1), "float32"), slow(3, (6, 2), "float64")],
)
def test_a_polynomial_is_proved_whatever_its_constant(dim, orders, dtype):
    rng = np.random.default_rng(0)
    terms = [(reference.gaussian(rng, dim, d).astype(dtype), d) for d in orders]
    top = reference.maximum_of(dim, *terms)
    constants = np.array([0, -top, 100], dtype)
    polynomial = jaxeig.Polynomial([Packed(e, d, dim) for e, d in terms], constants)
    norm = max(reference.norm(e, dim, d) for e, d in terms)
    check(jaxeig.solve(polynomial), top + constants, np.maximum(norm, abs(constants)), dtype)


@pytest.mark.slow
def test_a_matrix_metric_is_proved():
    rng = np.random.default_rng(0)
    entries, factor = reference.gaussian(rng, 3, 6), np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    exact = reference.maximum(lambda y: reference.basis(y @ factor.T, 6) @ entries, 3)
    solution = jaxeig.solve(Packed(entries, 6), metric=np.linalg.inv(factor @ factor.T))
    assert solution.certified and exact <= solution.bound
    np.testing.assert_allclose(solution.value, exact, rtol=1e-10)


def test_a_member_owes_nothing_to_its_neighbours():
    entries = reference.gaussian(np.random.default_rng(0), 3, 3, 12)
    others = entries.copy()
    others[0], others[1, 0], others[2] = np.nan, np.inf, reference.fitted(next(special(3))[0], 3, 3)
    expected, solution = (jaxeig.solve(Packed(e, 3)) for e in (entries, others))
    assert solution.status.tolist()[:3] == [jaxeig.Status.NONFINITE] * 2 + [0]
    for field in ("value", "vector", "bound", "certified", "num_steps"):
        np.testing.assert_array_equal(getattr(solution, field)[3:], getattr(expected, field)[3:])
