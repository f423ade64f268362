"""Local methods that jaxeig is timed against.

Each peer has `attempts(tensors, starts, rng)`, the value that each random start reaches, of shape
(len(tensors), starts), and `solve(tensors, starts, rng)`, one unit vector for each tensor. The
tensors are one JAX array, with a leading axis.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.transcription import form
from jaxeig import Packed
from jaxeig.tensors.kernels.monomials import sphere


def _unit(x, axis):
    return x / np.sqrt(np.sum(x * x, axis=axis, keepdims=True))


class ShiftedPower:
    """SS-HOPM (Kolda and Mayo, 2011) in NumPy, vectorised over tensors and starts.

    A step is one batched matrix product on the most nearly square unfolding. All starts take
    `steps` steps, and then only the best of each tensor goes on until it has converged.
    """

    name = "NumPy SS-HOPM"
    block = 16

    def __init__(self, shift, steps):
        self.shift, self.steps = shift, steps

    def _step(self, tensors, x):
        """x has shape (tensors, starts, n)."""
        order, (count, starts, n) = tensors.ndim - 1, x.shape
        power = x
        for _ in range(order // 2 - 1):
            power = (power[:, :, :, None] * x[:, :, None, :]).reshape(count, starts, -1)
        gradient = power @ tensors.reshape(count, power.shape[-1], -1)
        while gradient.shape[-1] > n:
            gradient = np.einsum("bsij,bsj->bsi", gradient.reshape(count, starts, -1, n), x)
        moved = gradient + self.shift * x
        moved /= np.sqrt(np.einsum("bsi,bsi->bs", moved, moved))[..., None]
        return moved, gradient

    def _climb(self, tensors, starts, rng):
        x = _unit(rng.standard_normal((len(tensors), starts, tensors.shape[-1])), -1)
        for _ in range(self.steps):
            last, (x, gradient) = x, self._step(tensors, x)
        return x, np.einsum("bsi,bsi->bs", last, gradient)

    def attempts(self, tensors, starts, rng):
        return self._climb(np.asarray(tensors), starts, rng)[1]

    def solve(self, tensors, starts, rng):
        tensors = np.asarray(tensors)
        # Groups that fit in the cache are quicker than the whole batch at once.
        width = tensors.shape[-1] ** (tensors.ndim // 2)
        group = max(1, 2**16 // (starts * width))
        best = np.empty((len(tensors), 1, tensors.shape[-1]))
        for at in range(0, len(tensors), group):
            x, values = self._climb(tensors[at : at + group], starts, rng)
            best[at : at + group, 0] = x[np.arange(len(x)), values.argmax(axis=1)]
        active = np.arange(len(tensors))
        for _ in range(100):
            part = tensors if len(active) == len(tensors) else tensors[active]
            x = best[active]
            for _ in range(3):
                last, (x, _) = x, self._step(part, x)
            best[active] = x
            active = active[np.abs(x - last).max(axis=(1, 2)) > 1e-5]
            if not len(active):
                break
        return best[:, 0]


class JittedPower:
    """The same method as a JAX user would write it: jitted, and mapped over tensors and starts."""

    name = "JAX SS-HOPM"
    block = 32

    def __init__(self, shift, steps, chunk=64):
        self.shift, self.steps, self.chunk = shift, steps, chunk

    def _run(self, tensors, starts, rng, finish):
        x = _unit(rng.standard_normal((tensors.shape[-1], starts)), 0)
        return _jitted_power(tensors, x, self.shift, self.steps, self.chunk, finish)

    def attempts(self, tensors, starts, rng):
        return np.asarray(self._run(tensors, starts, rng, False))

    def solve(self, tensors, starts, rng):
        return self._run(tensors, starts, rng, True)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _jitted_power(tensors, starts, shift, steps, chunk, finish):
    order, n = tensors.ndim - 1, len(starts)

    def one(tensor):
        def step(x):
            power = x
            for _ in range(order // 2 - 1):
                power = (power[:, None] * x).reshape(-1, x.shape[1])
            gradient = tensor.reshape(-1, len(power)) @ power
            while len(gradient) > n:
                gradient = jnp.sum(gradient.reshape(-1, *x.shape) * x, axis=1)
            moved = gradient + shift * x
            return moved / jnp.linalg.norm(moved, axis=0), jnp.sum(gradient * x, axis=0)

        x, values = jax.lax.fori_loop(0, steps, lambda _, s: step(s[0]), (starts, starts[0]))
        if not finish:
            return values
        best = x[:, jnp.argmax(values), None]
        return jax.lax.while_loop(
            lambda s: (jnp.max(jnp.abs(s[0] - s[1])) > 1e-5) & (s[2] < 300),
            lambda s: (step(s[0])[0], s[0], s[2] + 1),
            (best, 0 * best, 0),
        )[0][:, 0]

    if len(tensors) == 1:
        return one(tensors[0])[None]
    return jax.lax.map(one, tensors, batch_size=chunk if chunk > 1 else None)


class _OneAtATime:
    block = 1

    def attempts(self, tensors, starts, rng):
        return np.array(
            [[form(a, self._run(a, 1, rng)) for _ in range(starts)] for a in np.asarray(tensors)]
        )

    def solve(self, tensors, starts, rng):
        return np.array([self._run(a, starts, rng) for a in np.asarray(tensors)])


class TensorLy(_OneAtATime):
    """TensorLy's `symmetric_power_iteration`.

    It has no shift of its own, so for even order it is given A + shift·‖x‖^d, which converges.
    """

    name = "TensorLy"

    def __init__(self, shift, steps, order, dim):
        self.rounds = -(-steps // order)  # one of its iterations is `order` power steps
        self.offset = 0.0
        if order % 2 == 0:
            self.offset = shift * np.asarray(Packed(sphere(dim, order), order, dim).to_dense())

    def _run(self, tensor, starts, rng):
        from tensorly.decomposition import symmetric_power_iteration

        np.random.seed(rng.integers(2**32))
        return symmetric_power_iteration(tensor + self.offset, starts, self.rounds)[1]


class Pymanopt(_OneAtATime):
    """Pymanopt's trust regions on the sphere, with the exact gradient and Hessian."""

    name = "Pymanopt"

    def _run(self, tensor, starts, rng):
        import pymanopt

        d, n = tensor.ndim, len(tensor)
        manifold, flat, kept = pymanopt.manifolds.Sphere(n), tensor.reshape(n * n, -1), {}

        def matrix(x):
            """A x^(d−2): one pass over the tensor for each new point."""
            if kept.get("at") != x.tobytes():
                power = x
                for _ in range(d - 3):
                    power = np.outer(power, x).ravel()
                kept.update(at=x.tobytes(), matrix=(flat @ power).reshape(n, n))
            return kept["matrix"]

        wrap = pymanopt.function.numpy(manifold)
        problem = pymanopt.Problem(
            manifold,
            wrap(lambda x: -x @ matrix(x) @ x),
            euclidean_gradient=wrap(lambda x: -d * matrix(x) @ x),
            euclidean_hessian=wrap(lambda x, v: -d * (d - 1) * matrix(x) @ v),
        )
        optimizer = pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=1e-3)
        points = _unit(rng.standard_normal((starts, n)), -1)
        runs = [optimizer.run(problem, initial_point=x) for x in points]
        return min(runs, key=lambda run: run.cost).point
