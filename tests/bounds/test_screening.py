"""The test before the closed-form multiplier: it loses no proof, and its bound is valid."""

import jax
import numpy as np
import pytest

import jaxeig
from jaxeig.bounds import lifts, screening
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import unfolded


def test_it_passes_what_the_multiplier_proves_and_little_else():
    rng, order = np.random.default_rng(4), 4
    noise = rng.normal(size=(64, *(8,) * order))
    spike = jaxeig.symmetrize(np.eye(8**order)[0].reshape((8,) * order))
    heights = np.r_[np.zeros(32), np.linspace(0, 12, 32)].reshape(-1, *[1] * order)
    tensors = jaxeig.Packed.from_dense(noise + heights * spike, order)
    found = jaxeig.solve(tensors, certify=False)

    def both(tensor, x, value):
        form = unfolded(tensor)
        singular = jax.numpy.linalg.norm(tensor.to_dense().reshape(8, -1), 2)
        passes = screening.floor(form, x, value) <= value * (1 + 1e-7)
        tight = lifts.closed_form(form, x, value, 1e-7 * value)[0]
        return screening.rough_bound(form), passes, tight, singular

    rough, hopeful, tight, singular = jax.jit(jax.vmap(both))(tensors, found.vector, found.value)
    proved = tight <= found.value * (1 + 1e-7)
    assert proved.sum() > 10 and hopeful[proved].all() and hopeful[:32].sum() < 12
    assert np.all(rough >= singular)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", [3, 4])
def test_the_rough_bound_holds_where_it_is_nearly_met(order, dtype):
    """It is close for rank one, and exact for equal orthogonal terms, whose Gram matrix is I."""
    rng, n = np.random.default_rng(order), 8
    axes = np.linalg.qr(rng.normal(size=(48, n, n)))[0]
    spread = np.repeat([0, 1e-7, 1e-5, 1e-3, 1e-1, 1], 8)[:, None]
    weights = 1 - spread * rng.random((48, n))
    weights[-4:, 1:] = 0
    weights *= np.tile([1, 1, 1e-4, 1e-12], 12)[:, None]
    powers = axes[:, :, monomials.tuples(n, order)].prod(axis=-1)
    entries = np.einsum("bk,bkm->bm", weights, powers).astype(dtype)
    tensors = jaxeig.Packed(entries, order)

    top = weights.max(axis=1)
    bounds = jax.jit(jax.vmap(lambda tensor: screening.rough_bound(unfolded(tensor))))(tensors)
    counts = monomials.orderings(monomials.tuples(n, order))
    attained = np.einsum("bm,bkm->bk", entries * counts, powers).max(axis=1)
    assert np.all(bounds >= attained)
    assert np.all((bounds <= 1.001 * top)[:24][top[:24] > 0.5])
