"""`substitute` and `to_dense`, against arrays that NumPy builds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from storages import example, maximum

import jaxeig

NAMES = ["dense", "packed", "sparse", "cp", "hankel", "cumulant", "user", "sum", "scaled"]
MOSTLY_SLOW = [
    pytest.param(n, marks=[pytest.mark.slow] * (n not in ("cp", "packed"))) for n in NAMES
]


def in_basis(array, basis):
    for _ in range(array.ndim):
        array = np.tensordot(array, basis, (0, 0))
    return array


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MOSTLY_SLOW)
def test_every_storage_in_a_batch_of_bases(name):
    bases = np.random.default_rng(0).normal(size=(2, 4, 3)).astype(np.float32)
    with jax.enable_x64(False):
        tensor, array = example(name, 4, 4, dtype=np.float32)
        np.testing.assert_allclose(tensor.to_dense(), array, atol=1e-5 * np.abs(array).max())
        found = jaxeig.substitute(tensor, bases).to_dense()
    expected = np.stack([in_basis(array, basis) for basis in bases])
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_a_storage_is_expanded_only_when_asked():
    tensor, array = example("cp", 3, 2)
    np.testing.assert_allclose(jaxeig.symmetrize(tensor), array)
    np.testing.assert_allclose(
        jaxeig.Packed.from_dense(tensor).entries, array.ravel()[[0, 1, 3, 7]]
    )
    with pytest.warns(UserWarning, match="to_dense"), pytest.raises(TypeError, match="to_dense"):
        jaxeig.moment(tensor, 3)
    assert np.array([tensor, tensor], dtype=object)[1] is tensor
    huge = jaxeig.Sparse([[0, 1, 2]], [1.0], 10**6)
    for expand in (type(huge).to_dense, jaxeig.symmetrize, jaxeig.Packed.from_dense):
        with pytest.raises(ValueError, match="past the limit"):
            expand(huge)
    with pytest.raises(ValueError, match="transpose"):
        jaxeig.substitute(tensor, np.ones((3, 2)))


@pytest.mark.slow
def test_what_cancels_in_float32_keeps_its_digits():
    rng = np.random.default_rng(0)
    frame = np.linalg.qr(rng.normal(size=(4, 4)))[0].astype(np.float32)
    array = np.float32(in_basis(np.diag([1e6, 3, 2, 1]), frame.T))
    with jax.enable_x64(False):
        found = jaxeig.solve(jaxeig.substitute(array, frame[:, 1:]))
    top = np.linalg.eigvalsh(in_basis((np.float64(array) + array.T) / 2, frame[:, 1:]))[-1]
    assert found.certified and found.value == pytest.approx(top, rel=1e-6) and top <= found.bound


@pytest.mark.slow
@pytest.mark.parametrize(("columns", "scale"), [(3, 1.0), (16, 1e-9)])
def test_a_large_sparse_tensor_is_not_expanded(columns, scale):
    rng, places = np.random.default_rng(0), np.arange(8) * 2000
    small, array = example("sparse", 3, 8, dtype=np.float32)
    basis = np.float32(scale * rng.normal(size=(20_000, columns)))
    with jax.enable_x64(False):
        tensor = jaxeig.Sparse(places[np.asarray(small.indices)], small.values / scale**2, 20_000)
        found = jaxeig.solve(jaxeig.substitute(tensor, basis))
    top = maximum(in_basis(array, basis[places] / scale)) * scale
    assert found.value == pytest.approx(top, rel=1e-4) and top <= found.bound < np.inf
    assert found.certified == (columns == 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_polynomial_and_derivatives():
    rng = np.random.default_rng(0)
    basis, y = rng.normal(size=(40, 3)), rng.normal(size=3)
    terms = [
        example(name, order, 40)[0] for name, order in [("hankel", 4), ("dense", 2), ("cp", 1)]
    ]
    p = jaxeig.Polynomial(terms, 2.0)
    value, slope = jax.value_and_grad(lambda basis: p(basis @ y))(basis)
    with jax.enable_x64(False):
        p = jax.tree.map(np.float32, p)
        found = jax.value_and_grad(lambda u: jaxeig.substitute(p, u)(y))(jnp.asarray(basis))
    assert found[0] == pytest.approx(float(value), rel=1e-4)
    np.testing.assert_allclose(found[1], slope, atol=1e-4 * np.abs(slope).max())
