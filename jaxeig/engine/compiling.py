"""One stage as a program for a CPU. Its options follow from shapes alone, so its bits repeat."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# Small work is done sooner than its code could be optimised, and the older emitters are the
# quicker to run either way. XLA's options come and go, so the first that it accepts are taken.
_OLD_EMITTERS: dict[str, Any] = dict(xla_cpu_use_fusion_emitters=False)
_UNOPTIMISED = dict(xla_backend_optimization_level=0, xla_llvm_disable_expensive_passes=True)
_CHOICES = {False: (_UNOPTIMISED | _OLD_EMITTERS, _UNOPTIMISED), True: (_OLD_EMITTERS,)}


@jax.tree_util.register_static
class _Outputs(tuple):  # type: ignore[type-arg]
    """The structure of a result, and each leaf's place among the arguments and the new arrays."""


@functools.cache
def program(function: Callable[..., Any], optimised: bool) -> Callable[..., Any]:
    """(leaves, their layout, their batch axes, static options) → (new arrays, `_Outputs`).

    What a stage only hands on stays outside the program, which would copy it.
    """

    def run(leaves: list[Any], layout: Any, axes: tuple[Any, ...], options: Any) -> Any:
        def member(*leaves: Any) -> Any:
            result = function(*jax.tree.unflatten(layout, leaves), **dict(options))
            outputs, structure = jax.tree.flatten(result)
            pool = {id(leaf): place for place, leaf in enumerate(leaves)}
            new = list({id(leaf): leaf for leaf in outputs if id(leaf) not in pool}.values())
            pool |= {id(leaf): place for place, leaf in enumerate(new, len(leaves))}
            places = tuple(pool[id(leaf)] for leaf in outputs)
            return [jnp.asarray(leaf) for leaf in new], _Outputs((structure, places))

        return (jax.vmap(member, axes) if 0 in axes else member)(*leaves)

    run.__name__ = function.__name__.lstrip("_")  # for logs and profiles
    return jax.jit(run, static_argnums=(1, 2, 3), compiler_options=_options(optimised))


@functools.cache
def _options(optimised: bool) -> dict[str, Any]:
    for options in _CHOICES[optimised]:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):
                raise
        else:
            return options
    return {}
