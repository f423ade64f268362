"""Plain references for the tests of the readers."""

import itertools

import numpy as np

import jaxeig


def full(tensor):
    """The dense array for what `load` returns, built entry by entry."""
    if isinstance(tensor, np.ndarray):
        return tensor
    array = np.zeros((tensor.dim,) * tensor.order)
    for row, value in zip(tensor.indices.tolist(), tensor.values.tolist(), strict=True):
        for index in set(itertools.permutations(row)):
            array[index] += value
    return array


def form(tensor, x):
    """f(x), from the dense array."""
    array = full(tensor)
    while array.ndim:
        array = array @ np.asarray(x, float)
    return float(array)


def symmetric(seed, order, dim):
    """A symmetric array of eighths, some of them zero."""
    rng = np.random.default_rng(seed)
    array = np.zeros((dim,) * order)
    for row in itertools.combinations_with_replacement(range(dim), order):
        value = rng.integers(-4, 5) / 8
        for index in itertools.permutations(row):
            array[index] = value
    array[(0,) * order] = array[(-1,) * order] = 1.125
    return array


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, name, content, **options):
    """The tensor and the reading of a file with this content."""
    return jaxeig.load(write(folder, name, content), return_reading=True, **options)
