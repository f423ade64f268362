"""Steps in float64 inside a float32 program, on the devices that have it.

`jax.enable_x64` alone would not do: JAX transposes, batches and lowers after the block has ended,
and then truncates to float32 or fails. So a step is one primitive, each of whose rules enters the
block again. Its derivative computes the step anew, so keep a search out of what is differentiated.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from jaxeig._support import modes
from jaxeig._support.platforms import Primitive

NARROW, WIDE = np.dtype("float32"), np.dtype("float64")


def call[T](function: Callable[..., T], *args: Any) -> T:
    """`function(float64, *args)`, or on a TPU `function(float32, *args)`.

    It takes and gives the program's own types, and closes over no tracer: see `closures.py`.
    """
    if jax.enable_x64.value:
        return within(WIDE, function, WIDE, *args)
    leaves, layout = jax.tree.flatten(args)
    layouts = []

    def flat(dtype: np.dtype, *leaves: Array) -> list[Array]:
        results, structure = jax.tree.flatten(function(dtype, *jax.tree.unflatten(layout, leaves)))
        layouts.append(structure)
        return results

    results = _bind(flat, [x if isinstance(x, Array) else jnp.asarray(x) for x in leaves])
    return jax.tree.unflatten(layouts[0], results)


@modes.standard
def within[T](dtype: np.dtype, function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with `dtype` as JAX's floating-point type."""
    with jax.enable_x64(dtype == WIDE), jax.default_matmul_precision("highest"):
        return function(*args)


def rounded(array: Array, dtype: Any, towards: Any) -> Array:
    """The array in a narrower type, rounded up where `towards` is positive, and else down."""
    near = array.astype(dtype)
    if near.dtype == array.dtype:
        return array
    sign, tiny = jnp.where(towards > 0, 1, -1).astype(dtype), jnp.finfo(dtype).tiny
    # The barrier keeps a GPU's compiler from dropping the two conversions. XLA flushes subnormals.
    short = sign * lax.optimization_barrier(near).astype(array.dtype) < sign * array
    step = jnp.where(jnp.abs(near) <= tiny, near + sign * tiny, jnp.nextafter(near, sign * jnp.inf))
    return jnp.where(short, step, near)


def _bind(function: Callable[..., Sequence[Array]], args: Iterable[Any]) -> Any:
    return _step.bind(*args, function=function, traced=jax.jit(function, static_argnums=0))


def _placed(args: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, others, strict=True))
    return [new.get(place, arg) for place, arg in enumerate(args)]


def _evaluate(*args: Array, function: Any, traced: Any) -> Any:
    dtype = NARROW if jax.default_backend() == "tpu" else WIDE
    return within(dtype, function, dtype, *args)


def _types(*avals: Any, function: Any, traced: Any) -> Any:
    return within(WIDE, jax.make_jaxpr(functools.partial(traced, WIDE)), *avals).out_avals


def _lower(dtype: np.dtype, context: Any, *args: Any, function: Any, traced: Any) -> Any:
    rule = mlir.lower_fun(functools.partial(within, dtype, traced, dtype))
    # Under `jax.export`, symbolic sizes must keep the program's own type of integer.
    return rule(context, *args) if context.dim_var_values else within(dtype, rule, context, *args)


def _batch(args: Sequence[Array], axes: Sequence[Any], *, function: Any, traced: Any) -> Any:
    def batched(dtype: np.dtype, *args: Array) -> Any:
        return jax.vmap(functools.partial(function, dtype), tuple(axes))(*args)

    results = _bind(batched, args)
    return results, [0] * len(results)


def _push(args: Sequence[Array], tangents: Sequence[Any], *, function: Any, traced: Any) -> Any:
    results = _step.bind(*args, function=function, traced=traced)
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [at for at, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.inexact)]
    count = len(args)

    def pushed(dtype: np.dtype, *both: Array) -> Any:
        def of_moving(*some: Array) -> list[Array]:
            results = function(dtype, *_placed(both[:count], moving, some))
            return [results[at] for at in real]

        return jax.jvp(of_moving, tuple(both[at] for at in moving), both[count:])[1]

    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _placed(zeros, real, _bind(pushed, [*args, *(tangents[at] for at in moving)]))


def _pull(cotangents: Sequence[Any], *args: Any, function: Any, traced: Any) -> Any:
    linear = [at for at, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    zeros, count = [ad.instantiate_zeros(ad.Zero(args[at].aval)) for at in linear], len(args)

    def pulled(dtype: np.dtype, *both: Array) -> Any:
        def of_linear(*some: Array) -> list[Array]:
            return list(function(dtype, *_placed(both[:count], linear, some)))

        return jax.vjp(of_linear, *(both[at] for at in linear))[1](list(both[count:]))

    given = [*_placed(args, linear, zeros), *map(ad.instantiate_zeros, cotangents)]
    return _placed([None] * count, linear, _bind(pulled, given))


_step = Primitive("jaxeig_in_float64")
_step.multiple_results = True
_step.def_impl(_evaluate)
_step.def_abstract_eval(_types)
mlir.register_lowering(_step, functools.partial(_lower, WIDE))
mlir.register_lowering(_step, functools.partial(_lower, NARROW), platform="tpu")
batching.primitive_batchers[_step] = _batch
ad.primitive_jvps[_step] = _push
ad.primitive_transposes[_step] = _pull
