"""Every real eigenpair of a tensor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig._support import control, modes, records
from jaxeig._support import numerics as num
from jaxeig.applications import candidates
from jaxeig.engine import driver, printing, stages
from jaxeig.engine.solution import status_of
from jaxeig.linalg import lapack
from jaxeig.solvers import eigensystem, homotopy
from jaxeig.solvers.pairs import Complex
from jaxeig.solvers.regimes import Chunks
from jaxeig.tensors import digits, ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import arguments, convert
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed

MAX_PATHS = 10_000
_MAX_ORDER = 24
_MAX_MATRIX = 64
_MAX_STEPS = 60  # towards an eigenvector that is not simple, where Newton's method is slow
_FLATTEST = 0.15  # the widest angle over which such points count as one


@records.serialisable
class Eigenpairs(NamedTuple):
    """What `eigenpairs` returns. Batch axes lead in every field, and there is a slot for each path.

    Attributes:
        values: λ, descending, of shape (..., N). Differentiable.
        vectors: unit vectors, of shape (..., N, n). Differentiable.
        valid: which slots hold a pair, of shape (..., N). They come first; the rest are zero.
        index: in how many directions f curves upwards, of shape (..., N): 0 at a maximum, n − 1
            at a minimum. A direction that is flat to rounding does not count.
        complete: whether it is proved that there is no other real eigenpair, of shape (...).
    """

    values: Array
    vectors: Array
    valid: Array
    index: Array  # type: ignore[assignment]
    complete: Array

    @property
    def status(self) -> Array:
        """A `Status`, as an integer: `NONFINITE`, or else `CONVERGED`, even if not `complete`."""
        return status_of(self.values)

    def member(self, index: Any) -> Eigenpairs:
        """The members at a NumPy index of the batch axes. A plain index picks a field."""
        return records.member(self, index)

    def __repr__(self) -> str:
        def findings(found: Eigenpairs) -> list[str]:
            count = printing.counted("real eigenpairs", found.valid.sum(axis=-1))
            values = printing.span("values", found.values[found.valid])
            return [count, *values, printing.share("proved complete", found.complete)]

        return printing.report("Eigenpairs", self, findings)


@modes.standard
def eigenpairs(tensor: Any, order: int | None = None) -> Eigenpairs:
    """Every real solution of A x^(d−1) = λx with ‖x‖ = 1: the maxima, saddles and minima of f.

    It follows N = 1 + (d − 1) + … + (d − 1)^(n−1) paths, one to each complex eigenvector, and
    refuses more than 10,000. x and −x count once: for an even order the largest entry is positive,
    and for an odd one λ ≥ 0. A tensor with repeated or infinitely many eigenvectors, or too near to
    one for its precision, gets those that were found, and `complete` is false. A tensor with NaN
    or infinity, or with an eigenvalue that overflows, gets NaN, no valid slot and the status
    `NONFINITE`.

    Args:
        tensor: an array of shape (..., n, …, n), or any `AbstractTensor`.
        order: how many trailing axes of an array belong to the tensor; by default all of them.

    Example:
        >>> import jaxeig
        >>> pairs = jaxeig.eigenpairs([[2.0, 1.0], [1.0, 2.0]])
        >>> pairs.values.round(4).tolist(), pairs.index.tolist(), bool(pairs.complete)
        ([3.0, 1.0], [0, 1], True)
    """
    d, n = arguments.order_and_dim(tensor, order)
    _check_size(d, n)
    tensor = arguments.as_tensor(tensor, order)
    if not convert.can_pack(ops.outline(tensor)):
        raise ValueError(f"{tensor!r} is too large to expand; pass its entries as a jaxeig.Packed")
    paths = homotopy.count(d, n)
    shared = d < 3 or homotopy.shares_lanes(d, n)
    chunks = Chunks(max(1, 256 // paths) if shared else 1, max(1, 2**17 // (paths * n)))
    return driver.attach(_attach, tensor, driver.run(_member, tensor, chunks=chunks))


def _check_size(order: int, dim: int) -> None:
    if order <= 2 and dim > _MAX_MATRIX:
        raise ValueError(
            f"eigenpairs takes up to {_MAX_MATRIX} dimensions, not {dim}; "
            "for a larger matrix use jax.numpy.linalg.eigh"
        )
    if order > _MAX_ORDER:
        raise ValueError(f"eigenpairs takes orders up to {_MAX_ORDER}, not {order}; use solve")
    if dim > _MAX_MATRIX or homotopy.count(order, dim) > MAX_PATHS:
        raise ValueError(
            f"a tensor of order {order} in {dim} dimensions needs more than the limit of "
            f"{MAX_PATHS:,} paths; use local_maxima for its maxima, or solve for the highest"
        )


@stages.stage
def _member(tensor: AbstractTensor) -> Eigenpairs:
    magnitude = ops.magnitude(tensor)
    scale = num.power_of_two(magnitude)
    form, error = _packed(tensor, 1 / scale)
    n, d, finite = form.dim, form.order, jnp.all(jnp.isfinite(form.entries))
    # Any tensor with short paths will do in place of one that is not finite.
    plain = jnp.cos(jnp.arange(len(form.entries), dtype=form.dtype) ** 2)
    form = Packed(jnp.where(finite, form.entries, plain), d, n)
    found = (_by_paths if d > 2 else _directly)(form, jnp.where(finite, error, 0))

    values, vectors, valid, index, complete = found
    finite &= jnp.all(~valid | jnp.isfinite(values * scale))
    valid, filler = valid & finite, jnp.where(finite, 0, jnp.nan).astype(values.dtype)
    ranking = jnp.argsort(jnp.where(valid, -values, jnp.inf))
    slots = (
        jnp.where(valid, values * scale, filler),
        jnp.where(valid[:, None], jax.vmap(lambda x: num.fix_sign(x, d))(vectors), filler),
        valid,
        jnp.where(valid, index, 0).astype(jnp.int32),
    )
    values, vectors, valid, index = (monomials.take(each, ranking) for each in slots)
    return Eigenpairs(values, vectors, valid, index, complete & finite)


def _packed(tensor: AbstractTensor, factor: Array) -> tuple[Packed, Array]:
    """factor·tensor, and how far rounding has moved its entries."""
    source = ops.scaled(tensor, factor)
    form, error = convert.pack(source)
    if isinstance(source, Dense):
        # Averaging equal entries loses far less than the worst case, and float32 needs the room.
        error = jnp.minimum(
            error, 1.1 * num.length(source.array * source.factor - form.to_dense(), None)
        )
    return form, error + digits.allowance(tensor, factor)


def _directly(form: Packed, error: Array) -> Eigenpairs:
    """For a vector or a matrix."""
    size = ops.norm(form)
    if form.order == 1:
        found = (size > error)[None]
        return Eigenpairs(size[None], num.unit(form.entries)[None], found, 0 * found, found[0])
    values, vectors = lapack.eigh(form.to_dense())
    noise = 2 * (error + num.rounding(8 * form.dim, form.dtype) * size)
    index = jnp.sum(values > values[:, None] + noise, axis=1)
    return Eigenpairs(values, vectors.T, index >= 0, index, jnp.all(jnp.diff(values) > noise))


def _by_paths(form: Packed, error: Array) -> Eigenpairs:
    n, d = form.dim, form.order
    ends, complete = homotopy.ends(*_anisotropic(form, error))
    table, proved = eigensystem.table(form), ends.radius < jnp.inf
    noise = 4 * d * num.eps(form.dtype) * ops.norm(form)

    def model(x: Array) -> tuple[Array, Array, Array]:
        """f, its slope (p, n) and its curvature (p, n, n) over d, which is negative along x."""
        matrix = num.dot(monomials.powers(x.T, d - 2).T, table.T)[:, monomials.products(n, 1, 1)]
        image = jnp.sum(matrix * x[:, None], axis=2)
        value = jnp.sum(image * x, axis=1)
        along = (d - 1) * image - ((d * value - ops.norm(form) - 1) / 2)[:, None] * x
        outer = along[:, :, None] * x[:, None]
        curvature = (d - 1) * matrix - value[:, None, None] * jnp.eye(n, dtype=x.dtype)
        return value, image - value[:, None] * x, curvature - outer - outer.mT

    def settle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """From the real part of each end in doubt, Levenberg–Marquardt steps to a real solution."""

        def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            x, _, _, count = carry
            _, slope, curvature = model(x)
            bends, axes = jax.vmap(lapack.eigh)(curvature)
            residual = num.length(slope, 1)
            moving = ~proved & (residual > noise)
            shares = jnp.sum(axes * slope[:, :, None], 1) * bends
            move = jnp.sum(axes * (shares / (bends**2 + residual[:, None] ** 2))[:, None], axis=2)
            x = jnp.where(moving[:, None], num.unit(x - move, 1), x)
            return x, moving, jnp.min(jnp.abs(bends), axis=1), count + 1

        x, valid = state
        start = x, ~proved, x[:, 0], jnp.int32(0)
        x, moving, least, _ = control.while_loop(
            lambda carry: jnp.any(carry[1]) & (carry[3] < _MAX_STEPS), step, start
        )
        valid |= ~proved & ~moving & jnp.isfinite(least)
        reach = jnp.where(proved, ends.radius, jnp.fmin(d * noise / least, _FLATTEST))
        turn = jnp.arange(len(x), dtype=jnp.int32) + len(x) * ~proved
        repeated = homotopy.overlapped(
            Complex(x.T, 0 * x.T), jnp.where(valid, reach, jnp.inf), turn
        )
        return x, valid & (proved | ~repeated)

    x, valid = control.run_if(~complete, settle, (num.unit(ends.x.re).T, proved & ends.real))
    values, _, curvature = model(x)
    bends = jax.vmap(lapack.eigvalsh)(curvature)
    flat = jnp.where(proved, 0, noise * num.eps(form.dtype) ** -0.5)[:, None]
    # At −x an odd form has the opposite value and curvature, but for the direction along x.
    mirrored = (values < 0) & bool(d % 2)
    index = jnp.where(mirrored, jnp.sum(bends < -flat, axis=1) - 1, jnp.sum(bends > flat, axis=1))
    sign = jnp.where(mirrored, -1, 1).astype(x.dtype)
    return Eigenpairs(sign * values, sign[:, None] * x, valid, index, complete)


def _anisotropic(form: Packed, error: Array) -> tuple[Packed, Array]:
    """A tensor of norm near 1 with the same eigenvectors, and its error.

    A multiple of ‖x‖^d moves no eigenvector, but would hide the rest of a nearly isotropic form.
    """
    n, d, entries = form.dim, form.order, form.entries
    if d % 2 == 0:
        sphere, counts = monomials.sphere(n, d), monomials.weights(n, d) ** 2
        share = num.dot(entries, (counts * sphere / (counts @ sphere**2)).astype(form.dtype))
        isotropic = Packed(share * sphere.astype(form.dtype), d, n)
        entries = entries - isotropic.entries
        error += num.eps(form.dtype) * (0.51 * ops.norm(form) + 1.01 * ops.norm(isotropic))
    size = ops.norm(Packed(entries, d, n))
    scale = num.power_of_two(1.4 * size)
    return Packed(entries / scale, d, n), error / scale


def _attach(tensor: AbstractTensor, found: Eigenpairs) -> Eigenpairs:
    values, vectors = candidates.followed(tensor, *found[:3])
    return found._replace(values=values, vectors=vectors)
