"""The test before the closed-form multiplier: it loses no proof, and its bound is valid."""

import jax
import numpy as np
import pytest

import jaxeig
from jaxeig.bounds import screening, unfolding
from jaxeig.tensors.packed import unfolded


@pytest.mark.parametrize("order", [3, 4])
def test_it_passes_what_the_multiplier_proves_and_little_else(order):
    rng = np.random.default_rng(order)
    noise = rng.normal(size=(64, *(8,) * order))
    spike = jaxeig.symmetrize(np.eye(8**order)[0].reshape((8,) * order))
    heights = np.r_[np.zeros(32), np.linspace(0, 12, 32)].reshape(-1, *[1] * order)
    tensors = jaxeig.Packed.from_dense(noise + heights * spike, order)
    found = jaxeig.solve(tensors, certify=False)

    def both(tensor, x, value):
        form = unfolded(tensor)
        singular = jax.numpy.linalg.norm(tensor.to_dense().reshape(8, -1), 2)
        return *screening.screen(form, x, value), unfolding.fast_bound(form, x, value), singular

    rough, hopeful, tight, singular = jax.jit(jax.vmap(both))(tensors, found.vector, found.value)
    proved = tight <= found.value * (1 + 1e-7)
    assert proved.sum() > 10 and hopeful[proved].all() and hopeful[:32].sum() < 12
    assert np.all(rough >= singular)
