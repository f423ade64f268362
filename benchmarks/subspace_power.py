"""`decompose` against the subspace power method of Kileel and Pereira, on exact tensors of order 4.

As in their experiments, the factors are random unit vectors and the weights are Gaussian.
Both methods get the rank and the same dense NumPy array.
"""

import itertools
import multiprocessing
import statistics
import time

import jax
import numpy as np
from scipy.linalg import blas
from threadpoolctl import threadpool_limits

import jaxeig
from benchmarks import common

DIM, RANKS, RUNS = 40, (200, 400, 600), 5
QUICK_DIM, QUICK_RANKS = 8, (12,)
# The authors' defaults.
MAX_STEPS, TRIES, TOL = 5000, 3, 1e-14


def planted(dim, rank):
    """The tensor, and its unit factors as rows."""
    rng = np.random.default_rng(rank)
    factors = rng.normal(size=(rank, dim))
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    return assemble(rng.normal(size=rank), factors), factors


def assemble(weights, factors):
    rank, dim = factors.shape
    squares = np.einsum("ri,rj->rij", factors, factors).reshape(rank, -1)
    return ((squares.T * weights) @ squares).reshape((dim,) * 4)


class Squares:
    """Orthonormal coordinates for symmetric matrices."""

    def __init__(self, dim):
        self.dim, (self.i, self.j) = dim, np.triu_indices(dim)
        self.scale = np.where(self.i == self.j, 1, 2**0.5)
        self.place = np.empty((dim, dim), int)
        self.place[self.i, self.j] = self.place[self.j, self.i] = np.arange(len(self.i))

    def of(self, x):
        return x[self.i] * x[self.j] * self.scale

    def matrix(self, z):
        return (z / self.scale)[self.place]


def climb(basis, squares, rng, shifted):
    """From a random start, maximise the squared length of xxᵀ projected on the rows of `basis`."""
    x = rng.normal(size=squares.dim)
    x /= np.linalg.norm(x)
    for _ in range(MAX_STEPS):
        pull = squares.matrix((basis @ squares.of(x)) @ basis) @ x
        height = pull @ x
        if shifted:  # the authors' adaptive shift, which vanishes at a factor
            size = (2 * height * max(1 - height, 0)) ** 0.5 if height > 2 / 3 else 1 - height / 2
            pull += 0.5**0.5 * size * x
        last, x = x, pull / np.linalg.norm(pull)
        if np.linalg.norm(x - last) < TOL:
            break
    return height, x


def subspace_power(tensor, rank, shifted=True):
    """Weights and factors. The unfolding's range is spanned by the aaᵀ: find one, remove it."""
    squares, rng = Squares(len(tensor)), np.random.default_rng(0)
    unfolding = tensor[squares.i, squares.j][:, squares.i, squares.j]
    values, vectors = np.linalg.eigh(unfolding * np.outer(squares.scale, squares.scale))
    kept = np.argsort(-np.abs(values))[:rank]
    # What is left of the unfolding is basisᵀ · inverse⁻¹ · basis.
    basis, inverse = np.ascontiguousarray(vectors.T[kept]), np.diag(1 / values[kept])
    weights, factors = [], []
    for _ in range(rank):
        found = []
        while len(found) < TRIES and not (found and found[-1][0] > 1 - 1e-8):
            found.append(climb(basis, squares, rng, shifted))
        x = max(found, key=lambda pair: pair[0])[1]
        coordinates = basis @ squares.of(x)
        dual = inverse @ coordinates
        weights.append(1 / (coordinates @ dual))
        factors.append(x)
        # The other terms are orthogonal to `dual`. A reflection turns it into the first axis.
        dual[0] += np.copysign(np.linalg.norm(dual), dual[0])
        dual /= np.linalg.norm(dual)
        basis = reflected(basis, dual)[1:]
        inverse = reflected(reflected(inverse, dual)[1:].T, dual)[1:]
    return np.array(weights), np.array(factors)


def reflected(rows, normal):
    """(I − 2·normal·normalᵀ)·rows, in place where the layout allows."""
    if not rows.size:
        return rows
    return blas.dger(-2.0, normal @ rows, normal, a=rows.T, overwrite_a=True).T


def errors(tensor, truth, weights, factors):
    """The relative error of the fit, and the distance to the worst-recovered factor."""
    cosines = truth @ factors.T
    nearest = factors[np.argmax(np.abs(cosines), axis=1)]
    distances = np.minimum(*(np.linalg.norm(truth - s * nearest, axis=1) for s in (1, -1)))
    fit = np.linalg.norm(assemble(weights, factors) - tensor) / np.linalg.norm(tensor)
    return fit, distances.max()


def run_peer(dim, rank):
    """Seconds and errors of each run, with the shift and the BLAS threads that were quickest."""
    tensor, truth = planted(dim, rank)

    def run(shifted, threads):
        with threadpool_limits(threads):
            found, seconds = common.once(lambda: subspace_power(tensor, rank, shifted))
        return seconds, *errors(tensor, truth, *found)

    trials = {setting: run(*setting) for setting in itertools.product((True, False), (1, None))}
    best = min(trials, key=lambda setting: (trials[setting][1] > 1e-9, trials[setting][0]))
    return [run(*best) for _ in range(RUNS)]


def serve(pipe, dim, rank):
    jax.config.update("jax_enable_x64", True)
    tensor, truth = planted(dim, rank)
    while True:
        found, seconds = common.once(lambda: jaxeig.decompose(tensor, rank))
        pipe.send((seconds, *errors(tensor, truth, *map(np.asarray, found[:2]))))


def run_ours(dim, rank, limit):
    """The first call and the warm ones that end in time. Only a process can be stopped mid-call."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    worker = context.Process(target=serve, args=(theirs, dim, rank))
    worker.start()
    theirs.close()  # so that a crash is an error here, and is not taken for slowness
    runs, deadline = [], time.perf_counter() + limit
    try:
        while len(runs) <= RUNS and ours.poll(max(deadline - time.perf_counter(), 0)):
            runs.append(ours.recv())
    finally:
        worker.kill()
        worker.join()
    return runs


def cells(runs):
    """The time, as median and range, and the two errors."""
    times, fits, factors = zip(*runs, strict=True)
    low, middle, high = (common.seconds(f(times)) for f in (min, statistics.median, max))
    shown = f"{middle} ({low} to {high})" if len(times) > 1 else middle
    return len(times), shown, f"{max(fits):.0e}", f"{max(factors):.0e}"


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--limit", type=float, default=80, help="seconds for decompose at a rank")
    options = parser.parse_args()
    dim, ranks = (QUICK_DIM, QUICK_RANKS) if options.quick else (DIM, RANKS)
    rows, in_time = [], True
    for rank in ranks:
        rows.append([rank, "subspace power method", *cells(run_peer(dim, rank))])
        runs = run_ours(dim, rank, options.limit) if in_time else []
        if runs:
            rows.append(["", "`decompose`, first call", *cells(runs[:1])])
            rows += [["", "`decompose`, warm", *cells(runs[1:])]] if runs[1:] else []
        else:
            outcome = f"stopped after {options.limit:g} s" if in_time else "not run"
            rows.append(["", "`decompose`", 0, outcome, "", ""])
        in_time = bool(runs)
        print(f"rank {rank} done", flush=True)
    header = ["rank", "method", "runs", "time", "error of the fit", "of the worst factor"]
    common.report("subspace-power", common.table(header, rows), options)


if __name__ == "__main__":
    main()
