import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group

import jaxeig
from benchmarks.transcription import sym
from jaxeig.bounds import storage
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import arrays as passes
from jaxeig.tensors.kernels import monomials


@given(st.integers(1, 7), st.integers(1, 5), st.randoms())
def test_monomials_are_numbered_as_itertools_yields_them(dim, degree, random):
    rows = [
        random.sample(row, degree)
        for row in itertools.combinations_with_replacement(range(dim), degree)
    ]
    assert monomials.rank(list(np.array(rows).T), dim).tolist() == list(range(len(rows)))
    assert np.sum(monomials.weights(dim, degree) ** 2) == pytest.approx(dim**degree)


@pytest.mark.parametrize("order, dim", [(1, 3), (2, 3), (4, 1), (4, 3), (5, 4), (3, 60)])
def test_symmetrize_is_the_mean_over_permutations(order, dim):
    arrays = np.random.default_rng(0).normal(size=(2,) + (dim,) * order)
    orders = itertools.permutations(range(1, order + 1))
    mean = sum(arrays.transpose(0, *axes) for axes in orders) / math.factorial(order)
    np.testing.assert_allclose(jaxeig.symmetrize(arrays, order), mean, atol=1e-14)


def test_packed_refuses_a_wrong_count():
    with pytest.raises(ValueError, match="15 distinct entries"):
        jaxeig.Packed(np.ones(14), order=4)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_bound_for_large_arrays_holds_from_any_point(order):
    """On the circle the true maximum is known from a fine grid."""
    rng = np.random.default_rng(order)
    angle = np.linspace(0, 2 * np.pi, 4001)
    circle = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    powers = circle
    for _ in range(order - 1):
        powers = (powers[:, :, None] * circle[:, None, :]).reshape(len(circle), -1)
    noise = rng.normal(size=(3000,) + (2,) * order) * 10 ** rng.uniform(
        -2, 1, (3000,) + (1,) * order
    )
    noise[::2] = [sym(a) for a in noise[::2]]
    arrays = noise + powers[0].reshape((2,) * order)
    values = arrays.reshape(3000, -1) @ powers.T
    points = circle[
        np.where(np.arange(3000) % 3, values.argmax(axis=1), rng.integers(4001, size=3000))
    ]
    bounds = jax.jit(jax.vmap(lambda a, x: storage.bound(ops.ready(jaxeig.Dense(a)), x)))(
        arrays, points
    )
    assert (bounds >= values.max(axis=1)).all()
    assert np.mean(bounds < values.max(axis=1) + 1e-4) > 0.2


def test_the_remainder_of_a_projection_is_exact_to_rounding():
    rng, basis = np.random.default_rng(0), ortho_group.rvs(9, random_state=0)
    inside = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(3, 3, 3)), *[basis[:, :3]] * 3)
    spike = np.einsum("i,j,k->ijk", *[basis[:, 5]] * 3)
    remainder = jax.jit(passes.project)(inside + 1e-10 * spike, 1.0, basis[:, :3])[1]
    assert 1e-10 <= remainder < 1.01e-10
