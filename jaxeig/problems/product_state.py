"""The extremes of ⟨ψ|H|ψ⟩ over complex product states ψ = ψ₁ ⊗ … ⊗ ψ_k."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import modes
from jaxeig._support import numerics as num
from jaxeig._support.pytree import replace
from jaxeig.bounds import moments
from jaxeig.engine import precision
from jaxeig.engine import solve as engine
from jaxeig.engine.problem import Options, Proof, Prover, Scaling, Tolerance, failing, with_starts
from jaxeig.engine.solution import Status
from jaxeig.engine.stages import stage
from jaxeig.linalg import lapack, spectral
from jaxeig.problems import relaxing
from jaxeig.problems.blocks import arguments
from jaxeig.problems.blocks.front import BlockSolution, with_vectors
from jaxeig.problems.blocks.problem import Product, ScaledBlocks
from jaxeig.problems.metric.front import checked
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.auto import Auto
from jaxeig.solvers.base import AbstractSolver
from jaxeig.solvers.newton import Point
from jaxeig.tensors import ops, spheres
from jaxeig.tensors.blocks import Blocks, Factors
from jaxeig.tensors.conversions import foreign, quantum
from jaxeig.tensors.kernels import kronecker

MAX_ROWS = 4096
_MAX_PARTIES = 32  # each takes two of an array's 64 axes
_SPECTRA_WORK = 2**28  # N³ times the number of partial transposes whose spectra are taken
_AUTO = Auto()


@modes.standard
def solve_product_state(
    operator: Any,
    dims: Sequence[int] | None = None,
    which: Literal["largest", "smallest", "magnitude"] = "largest",
    *,
    solver: AbstractSolver = _AUTO,
    certify: Literal["fast", "full"] | bool = "fast",
    x0: Sequence[Any] | None = None,
    key: Array | None = None,
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    num_starts: int | None = None,
) -> BlockSolution:
    """The extreme of ⟨ψ|H|ψ⟩ over product states ψ = ψ₁ ⊗ … ⊗ ψ_k of complex unit vectors.

    The smallest is the mean-field energy of a Hamiltonian, and is not negative for an entanglement
    witness. It works under `jit`, `vmap` and `grad`.

    Args:
        operator: a Hermitian matrix H, real or complex, dense or sparse, of shape (..., N, N) with
            N ≤ 4096, or an operator of QuTiP or Qiskit. One that is not Hermitian is an error;
            under `jit`, or among others in a batch, it gets NaN and `Status.NOT_HERMITIAN`.
        dims: the dimension of each party, in the order of `numpy.kron`. Their product is N.
            By default, the parties of a QuTiP or Qiskit operator.
        which: the largest value, the smallest, or the largest in magnitude.
        solver: `Auto(...)` or `Ascent(...)`.
        certify: "fast" for the spectra of partial transposes; "full" for the semidefinite
            relaxation too, up to N = 128, which is exact for 2 × 2 and 2 × 3; False for no bound.
        x0: a start, as a vector for each party, each of shape (nᵢ,) or (..., nᵢ).
        key: a JAX random key, shared by a batch. By default the same input gives the same answer.
        rtol: as in `solve`: with this or `atol`, `certified` means gap ≤ atol + rtol·|value|.
        atol: likewise.
        num_starts: the most random starts, which is short for `solver=Auto(num_starts)`.

    Returns:
        The fields of `Solution`, with `vectors` in place of `vector`. Those are the complex ψᵢ, of
        shape (..., nᵢ), each with its largest entry real and positive.

    Example:
        >>> import numpy as np, jaxeig
        >>> Y = np.array([[0, -1j], [1j, 0]])
        >>> solution = jaxeig.solve_product_state(np.kron(Y, Y), (2, 2), "smallest")
        >>> round(float(solution.value), 3), bool(solution.certified)
        (-1.0, True)
    """
    solver = with_starts(solver, num_starts)
    options = Options(which, solver, certify, x0, key, rtol=rtol, atol=atol)
    if isinstance(solver, ADMM):
        raise ValueError("the ADMM is for real vectors; use solver=Auto() or Ascent()")
    problem = make_problem(operator, dims)
    form = problem.tensor
    starts = arguments.as_starts(x0, form.dims, ops.batch_shape(form), form.entries.dtype)
    exact = precision.exactly(options, make_problem, operator, dims)
    return with_vectors(checked(engine.solve(problem, replace(options, x0=starts), exact=exact)))


def make_problem(operator: Any, dims: Sequence[int] | None) -> ProductState:
    """The arguments of `solve_product_state` as the problem that they ask."""
    if (dims := arguments.parties(operator, dims)) is None:
        raise TypeError(
            "the operator does not say what its parties are; pass dims, as in dims=(2, 3)"
        )
    if (size := math.prod(dims)) > MAX_ROWS:
        raise ValueError(
            f"dims={dims} makes {size:,} rows, past the limit of {MAX_ROWS}; take fewer parties"
        )
    if len(dims) > _MAX_PARTIES:
        raise ValueError(
            f"dims lists {len(dims)} parties, past the limit of {_MAX_PARTIES}; "
            "leave out those of dimension 1"
        )
    if (found := quantum.find(operator)) and found.is_state:
        raise TypeError("this is a state vector, and no operator; use jaxeig.rank_one(state)")
    entries = foreign.coordinates(operator)
    source = entries or arguments.as_numbers(operator, "complex", "the operator")
    if source.shape[-2:] != (size, size):
        raise ValueError(
            f"dims={dims} needs an operator of shape (..., {size}, {size}), not {source.shape}; "
            "pass a square matrix and dims whose product is its side, or for a state vector use "
            "jaxeig.rank_one(state, dims=dims)"
        )
    matrix = source if entries is None else arguments.as_numbers(entries.to_dense(), "complex")
    return ProductState(Expectation(matrix, dims))


class Expectation(Blocks):
    """Σ H[a, b]·u[a]·conj(u[b]) for u = u₁ ⊗ … ⊗ u_k. As for a fit, the state is conj(u)."""

    def __init__(self, matrix: Any, dims: tuple[int, ...]) -> None:
        super().__init__(matrix, 2 * dims, 2 * tuple(range(len(dims))))

    def form(self, factors: Factors) -> Array:
        u = kronecker.khatri_rao(factors[: len(self.dims)])
        return jnp.sum(u * num.dot(self.entries, u.conj()), axis=0)

    def to_dense(self) -> Array:
        return self.entries.reshape(self.shape)


@ops.ranks.register(Expectation)
def _(tensor: Expectation) -> list[int]:
    return [2]


@ops.column_size.register(Expectation)
def _(tensor: Expectation) -> int:
    return 4 * math.prod(tensor.dims)


@spheres.projector.register(Expectation)
def _(tensor: Expectation, x: Array) -> Callable[[Array], Array]:
    """No phase changes the form, not even that of the last block, which a fit leaves free."""
    project = spheres.projector.dispatch(Blocks)(tensor, x)
    turn = num.unit(project(tensor.join([1j * u for u in tensor.split(x)])))
    return lambda v: project(v) - turn * jnp.sum(turn * v)


@dataclasses.dataclass(frozen=True)
class Hermitian(moments.Product):
    """The form is z*Gz as it stands, with nothing to square. Level 0 is over all PPT states."""

    @property
    def free(self) -> None:
        return None

    def gram(self, form: Blocks) -> Array:
        return form.entries


class ProductState(Product):
    """A product of complex spheres, with bounds of its own."""

    def prepare(self, sign: Array, options: Options) -> tuple[ScaledBlocks, Scaling]:
        return _hermitian_part(*super().prepare(sign, options))

    def relaxation_rows(self) -> int:
        space = Hermitian(self.tensor.dims, self.tensor.degrees, True)
        return space.side if space.fits else 0

    def guesses(self, work: ScaledBlocks) -> Array:
        return _guesses(work)

    def provers(self, work: ScaledBlocks, options: Options) -> Iterator[Prover]:
        form = work.form
        yield Prover("partial transposes", lambda *aim: _spectra(work, *aim))
        if options.certify == "full":
            yield from relaxing.provers(form, Hermitian(form.dims, form.degrees, True).levels())


@stage
def _hermitian_part(work: ScaledBlocks, scaling: Scaling) -> tuple[ScaledBlocks, Scaling]:
    """It has the same Re ⟨ψ|H|ψ⟩. Only what rounding could have left may be dropped."""
    matrix, dtype = work.form.entries, work.form.dtype
    distance = ops.norm(replace(work.form, entries=matrix - matrix.conj().T))
    refused = distance > (1e-6 if dtype == jnp.float64 else 1e-4) * work.norm
    form = replace(work.form, entries=jnp.where(refused, 0, (matrix + matrix.conj().T) / 2))
    error = scaling.error + jnp.where(distance > 0, 2 * num.eps(dtype) * work.norm, 0)
    status = failing(refused, Status.NOT_HERMITIAN, scaling.status)
    return ScaledBlocks(form, work.start, ops.norm(form)), scaling._replace(
        error=error, status=status
    )


@stage
def _guesses(work: ScaledBlocks) -> Array:
    """The start, and the best state of the basis, which is the answer for a diagonal operator."""
    form = work.form
    digits = jnp.unravel_index(num.argmax(jnp.diagonal(form.entries).real), form.dims)
    pairs = zip(digits, form.dims, strict=True)
    state = form.join([(jnp.arange(n) == i).astype(form.entries.dtype) for i, n in pairs])
    return jnp.column_stack([x for x in (work.start, state) if x is not None])


@stage
def _spectra(work: ScaledBlocks, point: Point, tolerance: Tolerance) -> Proof:
    """Transposing some parties conjugates their vectors, so each such matrix has H's values."""
    array, size, count = work.form.to_dense(), len(work.form.entries), len(work.form.dims)
    parties = np.arange(count)
    # None, every second party, and each alone. A set and its complement give one spectrum.
    sets = np.vstack([0 * parties, parties % 2, np.eye(count, dtype=int)])
    distinct = dict.fromkeys(map(tuple, sets ^ sets[:, :1]))
    sets = np.array(list(distinct)[: max(1, _SPECTRA_WORK // size**3)], np.int32)
    axes = np.hstack([parties + count * sets, parties + count * (1 - sets)])
    matrices = jnp.stack([array.transpose(order).reshape(size, size) for order in axes.tolist()])
    tops = jax.vmap(lapack.eigvalsh)(matrices)[:, -1]
    best = num.argmax(-tops)
    real, imaginary = matrices[best].real, matrices[best].imag
    matrix = jnp.block([[real, -imaginary], [imaginary, real]])
    bound = spectral.top_bound(matrix, tops[best], tolerance.at(point.value) / 8)
    return Proof(bound, dict(transposed=jnp.asarray(sets)[best]))
