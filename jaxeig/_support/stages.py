"""The pieces that a solve is made of. They are plain data: `core/driver.py` runs them.

The *state* of one problem is a dict. A stage is a pure function: its positional parameters name
the fields that it reads, and it returns a dict of those that it writes. A test is a function of
the same kind that returns a flag. It may be given NumPy arrays, so it uses operators alone.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

State = dict[str, Any]


class Stage(NamedTuple):
    function: Callable[..., State]
    options: tuple[tuple[str, Any], ...]  # static keyword arguments
    hot: bool  # whether it runs long enough, even on small input, to deserve the best code

    def __call__(self, state: State) -> State:
        return self.function(**inputs(self.function, state), **dict(self.options))


class Branch(NamedTuple):
    """Steps for the members that pass `test`. Only the fields in `writes` come back out."""

    test: Callable[..., Any]
    steps: tuple["Stage | Branch", ...]
    writes: tuple[str, ...]
    repeats: bool


Steps = tuple[Stage | Branch, ...]


def stage(function: Callable[..., State], *, hot: bool = False, **options: Any) -> Stage:
    return Stage(function, tuple(sorted(options.items())), hot)


def when(test: Callable[..., Any], *steps: Stage | Branch, writes: str) -> Branch:
    """Take the steps once if the test holds. The fields in `writes` must exist already."""
    return Branch(test, steps, tuple(writes.split()), False)


def as_long_as(test: Callable[..., Any], *steps: Stage | Branch, writes: str) -> Branch:
    """`when`, again and again."""
    return Branch(test, steps, tuple(writes.split()), True)


def inputs(function: Callable[..., Any], state: State) -> State:
    return {name: state[name] for name in _parameters(function)}


@functools.lru_cache(maxsize=1024)
def reads(step: Stage | Branch) -> frozenset[str]:
    """Every field that a step may need."""
    if isinstance(step, Stage):
        return frozenset(_parameters(step.function))
    return frozenset(step.writes).union(_parameters(step.test), *map(reads, step.steps))


@functools.cache
def _parameters(function: Callable[..., Any]) -> tuple[str, ...]:
    found = inspect.signature(function).parameters.values()
    return tuple(p.name for p in found if p.kind is not p.KEYWORD_ONLY)
