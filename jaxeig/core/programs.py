"""One stage compiled for one set of shapes, with as much care as its work deserves.

On a CPU a program is first compiled in haste: for small work, without any optimisation. Once it
has run for as long as the best code would take to compile, that is built in the background and
takes over.
"""

import collections
import concurrent.futures
import contextlib
import functools
import os
import re
import threading
import time
from collections.abc import Hashable
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from jaxeig._support.stages import Stage, State, inputs

_CAPACITY = 512  # programs that are kept
_PATIENCE = 4.0  # the best code takes about this many times as long to compile as the first did

# XLA's options come and go, so each list is tried in order until one is accepted.
_Choices = tuple[dict[str, Any], ...]
_UNOPTIMISED = dict(xla_backend_optimization_level=0, xla_llvm_disable_expensive_passes=True)
_OLD_EMITTERS = dict(xla_cpu_use_fusion_emitters=False)
_HASTY: _Choices = (_UNOPTIMISED | _OLD_EMITTERS, _UNOPTIMISED, {})
_BRISK: _Choices = (_OLD_EMITTERS, {})
_BEST: _Choices = (dict(xla_cpu_prefer_vector_width=512), {})

CORES = (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) or 1
# On a CPU, an FFT or a batched factorisation holds one of XLA's threads while it waits for others.
# If such programs held them all, none would ever end, so they take turns.
_WAITS = re.compile(r'stablehlo\.fft|lapack_.*num_batch_dims = "[1-9]')
_turns = threading.Semaphore(max(CORES // 2, 1))


class Many:
    """A leaf with one row for each member of a chunk. Any other leaf is shared by all of them."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows


class Store(Protocol):
    """Somewhere to keep programs for another process."""

    def load(self, key: Hashable) -> tuple[Any, Any] | None: ...
    def save(self, key: Hashable, outputs: Any, executable: Any) -> None: ...


store: Store | None = None
_programs: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()
_lock = threading.RLock()
_compilers = concurrent.futures.ThreadPoolExecutor(2, "jaxeig-compile")


class Program:
    """Compiles in the background from the moment that it is made."""

    def __init__(self, key: Any, heavy: bool) -> None:
        self._lowered, self._spent, self._budget = None, 0.0, float("inf")
        self._waits, self.heavy = True, heavy
        self._better: concurrent.futures.Future[Any] | None = None
        if store is not None and (kept := store.load((key, heavy))):
            self._outputs = kept[0]
            self._executable = _compilers.submit(lambda: kept[1])
            return
        self._outputs, lowered = _lower(*key[:4])
        choices = _BRISK if heavy else _HASTY
        self._executable = _compilers.submit(self._build, (key, heavy), lowered, choices, store)
        self._lowered = lowered if jax.default_backend() == "cpu" else None

    def _build(self, key: Hashable, lowered: Any, choices: _Choices, keeper: Store | None) -> Any:
        start = time.perf_counter()
        executable = _compile(lowered, choices)
        self._budget = time.perf_counter() - start
        self._waits = jax.default_backend() == "cpu" and bool(_WAITS.search(lowered.as_text()))
        if keeper is not None:
            keeper.save(key, self._outputs, executable)
        return executable

    def is_ready(self) -> bool:
        return self._executable.done()

    def optimise(self, wait: bool) -> None:
        with _lock:
            if self._lowered is not None:
                self._better = _compilers.submit(_compile, self._lowered, _BEST)
                self._lowered = None
        if self._better is not None and (wait or self._better.done()):
            self._executable = self._better

    def __call__(self, leaves: list[Any]) -> State:
        executable = self._executable.result()
        with _turns if self._waits else contextlib.nullcontext():
            start = time.perf_counter()
            arrays = executable(*(x.rows if isinstance(x, Many) else x for x in leaves))
            if self._waits or self._lowered is not None:
                self._spent += (jax.block_until_ready(arrays), time.perf_counter() - start)[1]
        if self._spent > _PATIENCE * self._budget:
            self.optimise(wait=False)
        return self._assemble(leaves, arrays)

    def outline(self, leaves: list[Any]) -> State:
        """What a call would return, with shapes in place of new arrays."""
        return self._assemble(leaves, [jax.ShapeDtypeStruct(*spec) for spec in self._outputs[2]])

    def _assemble(self, leaves: list[Any], arrays: Any) -> State:
        layout, places, _, batched = self._outputs
        pool = [*leaves, *(map(Many, arrays) if batched else arrays)]
        return jax.tree.unflatten(layout, [pool[place] for place in places])


def find(stage: Stage, state: State, width: int, heavy: bool) -> tuple[Program, list[Any]]:
    """The program for a stage on `width` members, and its arguments."""
    leaves, layout = jax.tree.flatten(inputs(stage.function, state))
    specs = tuple(
        (x.rows.shape[1:], x.rows.dtype, True) if isinstance(x, Many) else (x.shape, x.dtype, False)
        for x in leaves
    )
    key = stage, layout, specs, width, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    with _lock:
        program = _programs.pop(key, None) or Program(key, heavy or stage.hot)
        _programs[key] = program
        if len(_programs) > _CAPACITY:
            _programs.popitem(last=False)
    if heavy and not program.heavy:
        program.optimise(wait=True)
    return program, leaves


def optimise_all() -> None:
    """Put the optimised code in place now, as long use would."""
    for wait in (False, True):
        for program in list(_programs.values()):
            program.optimise(wait)


def forget() -> None:
    with _lock:
        _programs.clear()


def _lower(stage: Stage, layout: Any, specs: Any, width: int) -> tuple[Any, Any]:
    """Trace a stage. What it only hands on stays outside the program, which would copy it."""
    found: list[Any] = []

    @functools.wraps(stage.function)
    def member(*leaves: Any) -> list[Any]:
        outputs, structure = jax.tree.flatten(stage(jax.tree.unflatten(layout, leaves)))
        pool = {id(leaf): place for place, leaf in enumerate(leaves)}
        new = list({id(leaf): leaf for leaf in outputs if id(leaf) not in pool}.values())
        pool |= {id(leaf): place for place, leaf in enumerate(new, len(leaves))}
        found.extend([structure, [pool[id(leaf)] for leaf in outputs]])
        return [jnp.asarray(leaf) for leaf in new]

    del member.__wrapped__  # only the name is wanted, for profiles
    axes = tuple(0 if many else None for *_, many in specs)
    function = member if width == 1 else jax.vmap(member, axes, axis_size=width)
    shapes = (jax.ShapeDtypeStruct((width,) * many + shape, dtype) for shape, dtype, many in specs)
    lowered = jax.jit(function).lower(*shapes)
    return (*found, [(out.shape, out.dtype) for out in lowered.out_info], width > 1), lowered


def _compile(lowered: Any, choices: _Choices) -> Any:
    for options in choices[:-1] if jax.default_backend() == "cpu" else ():
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):
                raise
    return lowered.compile()
