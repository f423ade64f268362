"""A caller's function as a program in each precision, with what it closes over as arguments.

JAX remembers the type that it gave a NumPy array for as long as any program holds the array,
whether or not float64 is on. So the programs here hold copies, which leaves the caller's own code
as it was. An array that the caller's programs hold in float32 is read as they read it.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax._src.core import check_jaxpr  # not from `jax.extend`: see `platforms.Primitive`

from jaxeig._support import numerics as num
from jaxeig._support.masking import varying_like
from jaxeig._support.widest import NARROW, WIDE, within

Function = Callable[[Array], Array]
Closure = dict[str, list[Array]]  # the tracers that the program of each type reads

_WIDER = {NARROW: WIDE, np.dtype("complex64"): np.dtype("complex128")}
_TYPE_PARAMETERS = "dtype", "new_dtype", "preferred_element_type"


def hoisted(function: Function, shape: tuple[int, ...]) -> tuple[Any, Closure]:
    """A function of one array as `pure(closure, x)`, and its closure.

    Some functions cannot be traced in float64: the operations of `jax.lax` promote nothing. Their
    program in float32 is then promoted, or if that fails too it is kept, and gives float32.
    """
    narrow = None if jax.enable_x64.value else within(NARROW, _trace, function, shape)
    try:
        wide = within(WIDE, _trace, function, shape)
    except TypeError:
        wide = narrow = narrow or within(NARROW, _trace, function, shape)
        with contextlib.suppress(TypeError):
            wide = within(WIDE, _promote, *narrow, shape)
    traces = {NARROW.name: narrow or wide, WIDE.name: wide}
    programs = {name: program for name, (program, _) in traces.items()}

    def pure(closure: Closure, x: Array) -> Array:
        program, tracers = programs[x.dtype.name], closure[x.dtype.name]
        given = *tracers, varying_like(tracers, x.astype(program.in_avals[-1].dtype))
        return jnp.asarray(jax.core.eval_jaxpr(program.jaxpr, program.consts, *given)[0])

    return pure, {name: tracers for name, (_, tracers) in traces.items()}


def _trace(function: Function, shape: tuple[int, ...]) -> tuple[Any, list[Array]]:
    """A program of (*tracers, x), and those tracers."""
    x: Any = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    first = jax.make_jaxpr(lambda x: function(x))(x)  # JAX's cache of it ends with the lambda
    if jax.sharding.get_abstract_mesh().manual_axes:  # x may come to vary as the closure does
        x = varying_like(first.consts, jnp.zeros_like(x))
        first = jax.make_jaxpr(lambda x: function(x))(x)
    check_jaxpr(first.jaxpr)  # a NumPy array may have come in the other type

    def of_copies(tracers: list[Array], x: Array) -> Any:
        given = iter(tracers)
        consts = [next(given) if num.is_traced(c) else _own(c) for c in first.consts]
        return jax.core.eval_jaxpr(first.jaxpr, consts, x)

    tracers = list(filter(num.is_traced, first.consts))
    return jax.make_jaxpr(of_copies)(tracers, x), tracers


def _own(const: Any) -> Any:
    return np.array(const) if isinstance(const, np.ndarray) else const


def _promote(program: Any, tracers: list[Array], shape: tuple[int, ...]) -> tuple[Any, list[Array]]:
    x = varying_like(tracers, np.zeros(shape, WIDE))
    return jax.make_jaxpr(lambda *args: _promoting(program, args))(*tracers, x), tracers


def _promoting(program: Any, args: Sequence[Any]) -> list[Any]:
    """Run a float32 program, with each step that meets a float64 in float64."""
    jaxpr = program.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *args), strict=True))

    def read(var: Any) -> Any:
        return np.asarray(var.val, var.aval.dtype) if hasattr(var, "val") else values[var]

    for step in jaxpr.eqns:
        given, primitive, params = list(map(read, step.invars)), step.primitive, dict(step.params)
        if primitive.name == "jit":
            values.update(zip(step.outvars, _promoting(params["jaxpr"], given), strict=True))
            continue
        if any(x.dtype in _WIDER.values() for x in given):
            if (
                any(hasattr(leaf, "eqns") for leaf in jax.tree.leaves(params))
                or "callback" in params
            ):
                raise TypeError(f"{primitive} holds a function of float32")
            given = [x.astype(_WIDER[x.dtype]) if x.dtype in _WIDER else x for x in given]
            params |= {k: _WIDER[params[k]] for k in _TYPE_PARAMETERS if params.get(k) in _WIDER}
        results = primitive.bind(*given, **primitive.get_bind_params(params))
        results = results if primitive.multiple_results else [results]
        values.update(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
