"""The proofs in two and three dimensions, apart from any search, against brute force."""

import functools

import jax
import numpy as np
import pytest
import sphere_reference as reference
from hypothesis import given
from hypothesis import strategies as st

from jaxeig import Packed
from jaxeig._support import numerics as num
from jaxeig.bounds import flat, quartic, subdivision
from jaxeig.tensors import ops


@functools.partial(jax.jit, static_argnums=(1, 2))
def bounded(entries, dim, orders, value):
    forms = [Packed(part, order, dim) for part, order in zip(entries, orders, strict=True)]
    tolerance = functools.partial(num.tolerance, norm=ops.norm(forms[0]))
    found = subdivision.bound(subdivision.of_forms(forms), value, tolerance)
    return found, tolerance(found.bound)


@pytest.mark.parametrize(
    ("dim", "orders", "dtype"),
    [
        (3, (4, 3), "float32"),
        (2, (7,), "float64"),
        pytest.param(3, (16,), "float32", marks=pytest.mark.slow),
        pytest.param(3, (5,), "float64", marks=pytest.mark.slow),
    ],
)
@given(seed=st.integers(0, 2**32), isotropy=st.sampled_from([0, 1, 1e3, -1e2]))
def test_from_any_point_the_bound_meets_the_maximum(dim, orders, dtype, seed, isotropy):
    rng = np.random.default_rng(seed)
    entries = [reference.gaussian(rng, dim, order) for order in orders]
    if orders[0] % 2 == 0:
        entries[0] += isotropy * reference.fitted(lambda x: np.ones(len(x)), dim, orders[0])
    entries = [part.astype(dtype) for part in entries]
    terms = list(zip(entries, orders, strict=True))

    def height(x):
        return sum(reference.basis(x, order) @ part for part, order in terms)

    start = height(reference.unit(rng.normal(size=dim))).astype(dtype)
    (bound, vector, _), tolerance = bounded(entries, dim, orders, start)
    met = max(start, *(height(s * reference.unit(np.array(vector, float))) for s in (1, -1)))
    assert reference.maximum_of(dim, *terms) <= bound <= met + tolerance


def test_a_bound_that_gives_up_is_still_a_bound(monkeypatch):
    monkeypatch.setitem(subdivision._CELLS, 8, 64)
    ring = reference.fitted(lambda x: 1 - (x[:, 2] ** 2 - 0.3) ** 2, 3, 4)
    found, tolerance = bounded([ring], 3, (4,), np.float64(0.6))
    assert 1 + 10 * tolerance < found.bound < 1.01


def test_nan_gives_no_bound():
    entries = [np.full(8, np.nan)]
    assert bounded(entries, 2, (7,), np.float64(0))[0].bound == np.inf


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_quartic_test_passes_the_higher_of_two_maxima_alone(dtype):
    rng = np.random.default_rng(0)
    frames = np.linalg.qr(rng.normal(size=(40, 3, 3)))[0]
    seconds = 1 + np.repeat([-0.5, -0.05, 1e-3, 0.05], 10)
    # Σ w·(uᵀx)⁴ over orthonormal u has a maximum of w at each u.
    powers = reference.basis(frames, 4) / reference.counts(3, 4)
    entries = (powers[:, 0] + seconds[:, None] * powers[:, 1] + 0.3 * powers[:, 2]).astype(dtype)

    def passes(entries, x):
        form = Packed(entries, 4)
        return quartic.is_ceiling(form, x, np.asarray(1.0003, dtype), ops.norm(form))

    shown = jax.jit(jax.vmap(passes))(entries, frames[:, 0].astype(dtype))
    np.testing.assert_array_equal(shown, seconds < 1)


def test_the_flat_proof_passes_a_true_ceiling_alone():
    u, v = reference.unit(np.array([[1.0, 2, 3], [3, -1, 0]]))
    form = Packed(reference.fitted(lambda x: 2 - (x @ u) ** 8 - (x @ v) ** 8, 3, 8), 8)
    bounds, _ = jax.vmap(lambda value: flat.proof(form, value, 1e-9))(np.array([2, 2 - 1e-8, 0]))
    assert 2 < bounds[0] < 2 + 2e-9 and np.all(bounds[1:] == np.inf)


def test_a_ratio_with_a_narrow_peak():
    """The greatest xᵀNx/xᵀDx is a generalised eigenvalue. D is nearly singular."""
    rng = np.random.default_rng(0)
    roots = np.linalg.qr(rng.normal(size=(30, 3, 3)))[0] * [1, 1, 0.01]
    inner = rng.normal(size=(30, 3, 3))
    inner += inner.mT
    pairs = np.stack([roots @ inner @ roots.mT, roots @ roots.mT], axis=1)

    def bound(pair):
        def sample(x):
            high, weight = jax.numpy.einsum("kij,i...,j...->k...", pair, x, x)
            return subdivision.Samples(high, high, weight)

        first, error = sample(subdivision.first_points(3, 2)), jax.numpy.asarray(1e-14)
        objective = subdivision.Objective(sample, first, 3, 2, error, error)
        return subdivision.bound(objective, (first.high / first.weight).max(), lambda _: 1e-2).bound

    excess = jax.jit(jax.vmap(bound))(pairs) - np.linalg.eigvalsh(inner)[:, -1]
    assert np.all(excess >= 0) and np.all(excess < 1e-2)
