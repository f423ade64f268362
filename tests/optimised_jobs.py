"""One case of each public job as users run it: optimised, under `jit`, with float64 off.

It needs a process of its own, since the tests' process has XLA's optimisation off. Each job returns
what it found, and what a closed form says.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig

AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0].astype("f4")
HEIGHTS = np.linspace(1.5, 2.5, 40, dtype="f4")  # one for each member of a batch


def orthogonal(height, order, dim):
    """Σ wᵢaᵢ^⊗d for orthonormal aᵢ. The weights are `height`, and then 1 and less."""
    axes = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0].astype("f4")
    weights = jnp.append(height, np.linspace(1, 0.5, dim - 1, dtype="f4"))
    return jaxeig.CP(weights, axes, order).to_dense()


def proved(result, name="value"):
    return jnp.where(result.certified, getattr(result, name), jnp.nan)


def solving(order, dim, **options):
    return lambda h: (proved(jaxeig.solve(orthogonal(h, order, dim), **options)), h)


def crystal(h):
    cubic = jnp.diag(jnp.array([h, h, h, 9, 9, 9])) + np.pad(np.ones((3, 3), "f4"), (0, 3))
    return proved(jaxeig.elastic_extremes(cubic).young.min), h * (h + 3) / (h + 2)


def certified(h):
    tensor = orthogonal(h, 3, 3)
    return proved(jaxeig.certificate(tensor, jaxeig.solve(tensor).vector, certify="fast")), h


def centrality(h):
    scores = jaxeig.hypergraph_centrality([(0, 1), (1, 2)], jnp.stack([h, 1]), kind="H")
    return scores[0] / scores[2], h


JOBS = {
    "grid": solving(4, 3),
    "splitting": solving(4, 5, certify="full"),
    "cubic": solving(3, 9, rtol=1e-6),
    "screened": solving(4, 8),
    "admm": solving(4, 4, solver=jaxeig.ADMM(rank="auto")),
    "metric": lambda h: (proved(jaxeig.solve(orthogonal(h, 4, 4), metric=np.eye(4) / 2)), 4 * h),
    "polynomial": lambda h: (
        proved(jaxeig.solve(jaxeig.Polynomial([jnp.ones((4,) * 3) / 8, h * jnp.ones(4)]))),
        1 + 2 * h,
    ),
    "gradient": lambda h: (
        jax.grad(lambda h: jaxeig.solve(orthogonal(h, 3, 4)).value ** 2)(h),
        2 * h,
    ),
    "blocks": lambda h: (proved(jaxeig.solve_blocks(orthogonal(h, 4, 3), "xyxy")), h),
    "rank_one": lambda h: (
        proved(jaxeig.rank_one(jnp.pad(orthogonal(h, 3, 3), [(0, 1), (0, 0), (0, 2)])), "weight"),
        h,
    ),
    "states": lambda h: (
        proved(jaxeig.solve_product_state(jnp.diag(jnp.array([1, h, 0, 1])), (2, 2))),
        h,
    ),
    "maxima": lambda h: (jaxeig.local_maxima(orthogonal(h, 4, 3), 3).values.sum(), h + 1.5),
    "eigenpairs": lambda h: (jaxeig.eigenpairs(orthogonal(h, 3, 3)).values[0], h),
    "decompose": lambda h: (jaxeig.decompose(orthogonal(h, 3, 3), 3).weights.sum(), h + 1.5),
    "copositivity": lambda h: (
        jaxeig.copositivity(jnp.eye(2) - h * (1 - np.eye(2)), certify="fast").value,
        (1 - h) / 2,
    ),
    "rotation": lambda h: (
        proved(jaxeig.solve_rotation(lambda r: h * jnp.vdot(r, AXES @ AXES), 1, "largest")),
        3 * h,
    ),
    "crystal": crystal,
    "certificate": certified,
    "centrality": centrality,
}


def check(name):
    traces = []

    @jax.jit
    def batch(heights):
        traces.append(name)
        return jax.vmap(JOBS[name])(heights)

    for heights in (HEIGHTS, HEIGHTS[::-1]):
        np.testing.assert_allclose(*batch(heights), rtol=2e-5, err_msg=name)
    assert traces == [name], f"{name} was traced again"


if __name__ == "__main__":
    assert not jax.enable_x64.value
    for name in sys.argv[1:]:
        check(name)
