"""The ground state of a condensate on a square grid, beside normalised gradient flow in SciPy.

The energy is uᵀHu + c·Σu⁴ on ‖u‖ = 1, in a harmonic trap, with β = 500. The flows are those of
Bao and Du (2004). Each is told the least energy, and stops once it is as near as a proof must be.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, sparse
from scipy.sparse import linalg

import jaxeig
from benchmarks import common
from benchmarks.speed import measure

BETA, PUBLISHED, TOL = 500, 8.5118, 1e-7


class Stencil(jaxeig.AbstractTensor):
    """H, with no matrix."""

    def __init__(self, diagonal, coupling):
        self.diagonal, self.coupling, self.order, self.dim = diagonal, coupling, 2, diagonal.size

    def contract(self, x):
        u = jnp.pad(x.reshape(self.diagonal.shape), 1)
        around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        return jnp.ravel(self.diagonal * u[1:-1, 1:-1] - self.coupling * around)


class Repulsion(jaxeig.AbstractTensor):
    def __init__(self, strength, dim):
        self.strength, self.order, self.dim = strength, 4, dim

    def contract(self, x):
        return self.strength * x**3


class Trap:
    def __init__(self, side):
        x, h = np.linspace(-8, 8, side, retstep=True)
        line = sparse.diags_array([-0.5, 1.0, -0.5], offsets=(-1, 0, 1), shape=(side, side)) / h**2
        self.potential = np.add.outer(x * x, x * x).ravel() / 2
        self.operator = (sparse.kronsum(line, line) + sparse.diags_array(self.potential)).tocsr()
        self.side, self.c, self.h = side, BETA / (2 * h * h), h
        # The approximation of Thomas and Fermi, from which every method starts.
        start = np.sqrt(np.maximum((BETA / np.pi) ** 0.5 - self.potential, 0))
        self.start = start / np.linalg.norm(start)

    def energy(self, u):
        """The energy, and what the flow moves against."""
        image, square = self.operator @ u, u * u
        push = image + 2 * self.c * square * u
        return u @ image + self.c * (square @ square), push - (u @ push) * u

    def matrix_free(self):
        diagonal = jnp.asarray(self.operator.diagonal().reshape(self.side, self.side))
        stencil = Stencil(diagonal, jnp.asarray(0.5 / self.h**2))
        return jaxeig.Polynomial([stencil, Repulsion(jnp.asarray(self.c), diagonal.size)])

    def polynomial(self):
        n = len(self.start)
        fourth = jaxeig.Sparse(np.arange(n)[:, None].repeat(4, 1), np.full(n, self.c), n)
        return jaxeig.Polynomial([self.operator, fourth])


def explicit(trap, step):
    return lambda u, push: u - step * trap.h**2 * push


def backward(trap, step):
    def move(u, _):
        matrix = trap.operator + sparse.diags_array(1 / step + 2 * trap.c * u * u)
        return linalg.cg(matrix, u, u / (u @ (matrix @ u)), rtol=1e-5)[0]

    return move


def spectral(trap, step):
    """Implicit in the Laplacian alone, which a sine transform inverts. Padding makes that quick."""
    side = trap.side
    wide = fft.next_fast_len(side + 1, True) - 1
    waves = (1 - np.cos(np.pi * np.arange(1, wide + 1) / (wide + 1))) / trap.h**2
    factors = 1 / (1 / step + np.add.outer(waves, waves))

    def move(u, push):
        modes = fft.dstn(push.reshape(side, side), 1, (wide, wide), workers=-1)
        return u - fft.idstn(modes * factors, 1, workers=-1)[:side, :side].ravel()

    return move


FLOWS = {
    "forward Euler": (explicit, (0.4, 0.45, 0.48)),
    "backward Euler, by `cg`": (backward, (0.1, 1, 10)),
    "semi-implicit, by `dstn`": (spectral, (0.02, 0.03, 0.04, 0.05, 0.07)),
}


def flow(trap, move, least, seconds=10):
    """The steps to within `TOL` of the least energy, or None if it does not get there."""
    u, end, before, steps = trap.start, time.perf_counter() + seconds, np.inf, 0
    while (found := trap.energy(u))[0] > least * (1 + TOL):
        if not found[0] < before or time.perf_counter() > end:
            return None
        u, before, steps = move(u, found[1]), found[0], steps + 1
        u /= np.linalg.norm(u)
    return steps


def main():
    options = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    trap = Trap(64 if options.quick else 256)
    solve = functools.partial(jaxeig.solve, which="smallest", x0=trap.start)
    calls = [
        functools.partial(solve, trap.matrix_free(), solver=jaxeig.Auto(0), certify=False),
        functools.partial(solve, trap.polynomial()),
    ]
    names = [
        f"jaxeig, {name}; first call {common.seconds(measure.first(call))}"
        for name, call in zip(("a stencil, no bound", "sparse terms, proved"), calls, strict=True)
    ]
    free, proved = (call() for call in calls)
    least = trap.energy(np.asarray(free.vector))[0]
    assert proved.certified and least <= proved.bound * (1 + TOL) and abs(least - PUBLISHED) < 1e-3
    for name, (make, sizes) in FLOWS.items():
        runs = {s: functools.partial(flow, trap, make(trap, s), least) for s in sizes}
        trials = {size: common.once(run) for size, run in runs.items()}
        size = min((s for s in sizes if trials[s][0]), key=lambda s: trials[s][1])
        names.append(f"{name}, {trials[size][0]} steps")
        calls.append(runs[size])
    times = measure.in_turn(*calls)
    rows = [
        [name, measure.median(each), measure.ratio(each, times[0]) if place else "1"]
        for place, (name, each) in enumerate(zip(names, times, strict=True))
    ]
    header = [f"to the energy {least:.6f}", "time", "times as long"]
    common.report("condensate", common.table(header, rows), options)


if __name__ == "__main__":
    main()
