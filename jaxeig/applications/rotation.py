"""The best rotation for a polynomial cost.

A rotation matrix is quadratic in a unit quaternion, so a cost of degree k in the matrix is a form
of order 2k in four variables.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeig._support import masking, modes, programs, records, widest
from jaxeig._support import numerics as num
from jaxeig._support.checks import check_choice, check_size, not_negative
from jaxeig._support.closures import Closure
from jaxeig.engine import implicit, printing
from jaxeig.engine.solution import Solution, Status
from jaxeig.problems.front import solve
from jaxeig.tensors import ops
from jaxeig.tensors.conversions import function
from jaxeig.tensors.packed import Packed

MAX_DEGREE = function.MAX_DEGREE // 2


@records.serialisable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class RotationSolution:
    """What `solve_rotation` returns. The axes of `jax.vmap` lead in every field.

    Attributes:
        rotation: the matrix, of shape (..., 3, 3). Differentiable.
        quaternion: the same rotation as (x, y, z, w), which is SciPy's order, of shape (..., 4).
            Its largest entry is positive. Differentiable.
        value: the cost there. Differentiable.
        bound, gap, certified, status: as in `Solution`.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> found = jaxeig.solve_rotation(jnp.trace, degree=1, which="largest")
        >>> round(float(found.value), 4), round(float(found.quaternion[3]), 4)
        (3.0, 1.0)
    """

    rotation: Array
    quaternion: Array
    value: Array
    bound: Array
    gap: Array
    certified: Array
    status: Array

    def member(self, index: Any) -> RotationSolution:
        """The members at a NumPy index of the batch axes."""
        return records.member(self, index)

    __getitem__ = member

    def __repr__(self) -> str:
        return printing.describe("RotationSolution", vars(self))


class _Found(NamedTuple):
    solution: RotationSolution
    rest: Array  # what rounding took from the quaternion, which a stiff cost's derivative needs
    misfit: Array
    refused: Array


@modes.standard
def solve_rotation(
    cost: Callable[[Array], Any],
    degree: int = 2,
    which: Literal["largest", "smallest", "magnitude"] = "smallest",
    *,
    certify: Literal["fast", "full"] | bool = "full",
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
) -> RotationSolution:
    """The rotation in three dimensions with the least cost, and a proof that none has less.

    It works in float64 inside, where the device has that, and its results have the program's type.
    It works under `jit`, `vmap` and `grad`, and derivatives reach whatever `cost` closes over. A
    cost that is no such polynomial raises `ValueError`; under `jit` or `vmap` it gets NaN and the
    status `NONFINITE`.

    Args:
        cost: a JAX function from a rotation matrix, of shape (3, 3), to a scalar.
        degree: that of the cost in the entries of the matrix, or more, up to 8. It is 2 for least
            squares.
        which: the smallest cost, the largest, or the largest in magnitude.
        certify: as in `solve`.
        rtol: as in `solve`.
        atol: as in `solve`.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> before, after = jnp.eye(3)[:2], jnp.array([[0.0, 1, 0], [-1, 0, 0]])
        >>> found = jaxeig.solve_rotation(lambda R: jnp.sum((before @ R.T - after) ** 2), degree=1)
        >>> found.rotation.round().astype(int).tolist(), bool(found.certified)
        ([[0, -1, 0], [1, 0, 0], [0, 0, 1]], True)
    """
    if not callable(cost):
        raise TypeError(f"cost must be a function of a 3 × 3 matrix, not {type(cost).__name__}")
    if (degree := check_size(degree, "degree")) > MAX_DEGREE:
        raise ValueError(f"degree={degree} is past the limit of {MAX_DEGREE}; lower it")
    check_choice("which", which, ("largest", "smallest", "magnitude"))
    given = {name: x for name, x in dict(rtol=rtol, atol=atol).items() if x is not None}
    tolerances = {name: not_negative(x, name) for name, x in given.items()}
    sample, closure = function.sampler(cost, (3, 3), "cost")
    order, result = 2 * degree, jnp.result_type(float)

    def form(dtype: np.dtype, closure: Closure) -> tuple[Packed, function.Fit]:
        values = sample(closure, jnp.asarray(_matrix(function.points(4, order)), dtype))
        if values.ndim > 1:
            raise ValueError(
                f"cost must return a scalar, not shape {values.shape[:-1]}; add up its terms, "
                "or for a batch use jax.vmap"
            )
        fit = function.fit(values, dim=4, degree=order, full=False, result=dtype)
        return Packed(fit.entries[0].astype(dtype), order, 4), fit

    def search(dtype: np.dtype, closure: Closure, tolerances: dict[str, Any]) -> _Found:
        tensor, fit = form(dtype, closure)
        best = solve(tensor, which=which, certify=certify, **tolerances)
        direct = sample(closure, _matrix(best.vector)[None])[0]
        return _narrowed(best, direct, tensor, fit, tolerances, which=which, dtype=result)

    def follow(dtype: np.dtype, closure: Closure, q: Array, rest: Array) -> Any:
        tensor, q = form(dtype, closure)[0], q.astype(dtype) + rest
        value = lax.stop_gradient(ops.value(tensor, q))
        sense = {"largest": 1, "smallest": -1, "magnitude": 1 - 2 * (value < 0)}[which]
        value, q = implicit.follow(tensor, value, q, sense)
        return value.astype(result), q.astype(result), _matrix(q).astype(result)

    found = widest.call(search, *lax.stop_gradient((closure, tolerances)))
    function.check(found, f"cost is no polynomial of degree {degree} in the matrix", "raise degree")
    solution = found.solution
    if not num.is_traced(closure):
        return solution
    moving = masking.constant_if_failed(functools.partial(widest.call, follow))
    known = solution.value, solution.quaternion, solution.rotation
    value, q, rotation = _moving_as(known, moving(closure, solution.quaternion, found.rest))
    return dataclasses.replace(solution, value=value, quaternion=q, rotation=rotation)


def _matrix(q: Any) -> Any:
    """(..., 4) → (..., 3, 3), for unit quaternions."""
    x, y, z, w = (q[..., i] for i in range(4))
    rows = (
        (w * w + x * x - y * y - z * z, 2 * (x * y - z * w), 2 * (x * z + y * w)),
        (2 * (x * y + z * w), w * w - x * x + y * y - z * z, 2 * (y * z - x * w)),
        (2 * (x * z - y * w), 2 * (y * z + x * w), w * w - x * x - y * y + z * z),
    )
    stack = num.namespace(q).stack
    return stack([stack(row, -1) for row in rows], -2)


@programs.jit
def _narrowed(
    best: Solution,
    direct: Array,
    tensor: Packed,
    fit: function.Fit,
    tolerances: dict[str, Any],
    *,
    which: str,
    dtype: np.dtype,
) -> _Found:
    """The answer in `dtype`, and its proof judged again. `direct` is the cost's own value."""
    # A cost may leave its polynomial just around the optimum, where no point of the fit lies.
    apart, norm = jnp.abs(direct - best.value), ops.norm(tensor)
    strays = jnp.isfinite(best.value) & ~(apart <= 16 * fit.error)
    misfit = jnp.where(strays, apart / jnp.where(norm > 0, norm, 1), fit.misfit)
    sound = ~strays & jnp.isfinite(best.value.astype(dtype))

    def kept(field: Array) -> Array:
        return jnp.where(sound, field, jnp.nan).astype(dtype)

    sense, value, q = -1 if which == "smallest" else 1, kept(best.value), kept(best.vector)
    bound = jnp.where(sound, best.bound + sense * fit.error, sense * jnp.inf)
    bound = widest.rounded(bound, dtype, sense)
    reached = jnp.abs(value) if which == "magnitude" else value
    # Rounding may have carried the value past the optimum.
    gap = jnp.maximum(sense * (bound.astype(norm.dtype) - reached), jnp.abs(value - best.value))
    gap = jnp.where(sound, gap, jnp.inf)
    gap = widest.rounded(gap, dtype, 1)
    if tolerances:
        allowed = tolerances.get("atol", 0) + tolerances.get("rtol", 0) * jnp.abs(value)
    else:
        allowed = num.tolerance(value, norm)
    certified = best.certified & sound & (gap <= allowed)
    status = jnp.where(sound, best.status, Status.NONFINITE).astype(jnp.int32)
    solution = RotationSolution(kept(_matrix(best.vector)), q, value, bound, gap, certified, status)
    return _Found(solution, kept(best.vector - q), misfit.astype(dtype), fit.refused | strays)


@jax.custom_jvp
def _moving_as(known: Any, moving: Any) -> Any:
    """`known`, with the derivatives of `moving`, which a program then need not compute."""
    return known


_moving_as.defjvp(lambda primals, tangents: (_moving_as(*primals), tangents[1]))
