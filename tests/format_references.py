"""Plain references for the tests of the readers."""

import io
import itertools

import numpy as np

import jaxeig


def full(tensor):
    """The dense array for what `load` returns, built entry by entry."""
    if isinstance(tensor, np.ndarray):
        return tensor
    if hasattr(tensor, "toarray"):
        return tensor.toarray()
    if isinstance(tensor, jaxeig.CP):
        return kruskal(np.asarray(tensor.weights), [np.asarray(tensor.factors).T] * tensor.order)
    array = np.zeros((tensor.dim,) * tensor.order)
    for row, value in zip(tensor.indices.tolist(), tensor.values.tolist(), strict=True):
        for index in set(itertools.permutations(row)):
            array[index] += value
    return array


def kruskal(weights, factors):
    axes = "ijklm"[: len(factors)]
    return np.einsum(f"r,{','.join(f'{a}r' for a in axes)}->{axes}", weights, *factors)


def edges_of(tensor):
    """The total weight of each edge, by its labels, or by its indices if there are none."""
    labels, found = tensor.labels or range(tensor.dim), {}
    for row, value in zip(tensor.indices.tolist(), tensor.values.tolist(), strict=True):
        edge = frozenset(labels[i] for i in row)
        found[edge] = found.get(edge, 0) + value
    return found


def weighted(edges, weights=None):
    """What `edges_of` should give."""
    found = {}
    for edge, weight in zip(edges, weights or itertools.repeat(1), strict=False):
        found[frozenset(edge)] = found.get(frozenset(edge), 0) + weight
    return found


def largest(tensor):
    """The maximum of a nonnegative form on the sphere, by shifted power steps from many starts."""
    array = full(tensor)
    points, shift = np.random.default_rng(0).random((20, len(array))), array.sum()
    for _ in range(2000):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        image = np.broadcast_to(array, (len(points), *array.shape))
        while image.ndim > 2:
            image = np.einsum("p...i,pi->p...", image, points)
        values, points = (image * points).sum(axis=1), image + shift * points
    return values.max()


def written(writer, *args, **kwargs):
    stream = io.BytesIO()
    writer(stream, *args, **kwargs)
    return stream.getvalue()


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
