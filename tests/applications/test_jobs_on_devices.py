import jax
import numpy as np
import pytest

import jaxeig

JOBS = {
    "local_maxima": lambda a: jaxeig.local_maxima(a, 2, order=3).values[:, 0],
    "spectral_norm": lambda a: jaxeig.spectral_norm(a[:, :2], order=3),
    "decompose": lambda a: jaxeig.decompose(a, 2, order=3).weights[:, 0],
}
TENSORS = np.zeros((2, 3, 3, 3), np.float32)
TENSORS[:, 0, 0, 0], TENSORS[:, 1, 1, 1] = [2, 3], [1, 5]

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", JOBS)]


def test_under_shard_map(name):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("members",))
    spec = jax.P("members")
    job = jax.jit(jax.shard_map(JOBS[name], mesh=mesh, in_specs=spec, out_specs=spec))
    np.testing.assert_allclose(job(TENSORS), [2, 5], rtol=1e-5)


def test_lowers_for_accelerators(name):
    exported = jax.export.export(jax.jit(JOBS[name]), platforms=["cuda", "tpu"])(TENSORS)
    assert "callback" not in exported.mlir_module()
