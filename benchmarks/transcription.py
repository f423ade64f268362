"""The ADMM of Yang and Li (2019) as the paper states it: full arrays, NumPy and ARPACK.

It shares no code with jaxeig. The tests compare iterates with it, and `admm_speed` times it.
"""

import itertools
import math
import time
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh, svds


class Iterate(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    multiplier: np.ndarray
    error: float


class Result(NamedTuple):
    value: float
    vector: np.ndarray
    num_steps: int
    converged: bool


def sym(array):
    """The mean over all permutations of the axes.

    Once the first p axes are symmetric, p swaps bring in the next one, so this takes
    d(d − 1)/2 transposes in place of d!.
    """
    for axis in range(1, array.ndim):
        total = array.copy()
        for other in range(axis):
            total += array.swapaxes(other, axis)
        array = total
    return array / math.factorial(array.ndim)


def mat(array):
    """The unfolding with n^⌊d/2⌋ rows."""
    return array.reshape(len(array) ** (array.ndim // 2), -1)


def form(array, x):
    """⟨array, x^⊗d⟩."""
    for _ in range(array.ndim):
        array = array @ x
    return float(array)


def iterates(tensor, tau=None, inner_tol=0.0, basis_size=None):
    """Yield X, Y, Λ and the stopping criterion after each step, for the tensor scaled to norm 1.

    ARPACK starts from the previous vector. `inner_tol` and `basis_size` are its `tol` and `ncv`.
    """
    odd = tensor.ndim % 2
    tau = (0.5 if odd else 0.1) if tau is None else tau
    multiplier = tensor / np.linalg.norm(tensor)
    x = y = np.zeros_like(multiplier)
    left = np.random.default_rng(0).normal(size=len(mat(tensor)))
    while True:
        matrix = mat(multiplier + tau * y)
        if odd:
            # svds squares its tolerance before it runs ARPACK on the Gram matrix.
            u, _, vt = svds(matrix, 1, ncv=basis_size, tol=math.sqrt(inner_tol), v0=left)
            left, right = u[:, 0], vt[0]
        else:
            z = eigsh(matrix, 1, which="LA", ncv=basis_size, tol=inner_tol, v0=left)[1]
            left = right = z[:, 0]
        new_x = np.outer(left, right).reshape(tensor.shape)
        new_y = sym(new_x)
        gap = new_x - new_y
        multiplier = multiplier - tau * gap
        error = max(
            np.linalg.norm(gap),
            np.linalg.norm(new_x - x),
            np.linalg.norm(new_y - y) / (np.linalg.norm(y) or np.linalg.norm(new_y)),
        )
        x, y = new_x, new_y
        yield Iterate(x, y, multiplier, float(error))


def read_vector(tensor, x):
    """The unit vector of a nearly rank-one X, with the better sign."""
    rows = x.reshape(len(x), -1)
    vector = np.linalg.eigh(rows @ rows.T)[1][:, -1]
    return max(vector, -vector, key=lambda v: form(tensor, v))


def solve(tensor, tau=None, tol=1e-4, max_steps=1000, seconds=math.inf, basis_size=None):
    """Run on a symmetric array until `tol`, `max_steps` or the wall-clock limit `seconds`."""
    tensor, deadline = np.asarray(tensor, float), time.perf_counter() + seconds
    steps = itertools.islice(iterates(tensor, tau, tol / 100, basis_size), max_steps)
    count = 0
    for last in steps:
        count += 1
        if last.error <= tol or time.perf_counter() > deadline:
            break
    vector = read_vector(tensor, last.x)
    return Result(form(tensor, vector), vector, count, last.error <= tol)
