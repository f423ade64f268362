"""Files that a release wrote. `saved/version1` is from `save` at f7fe6bc: never write it anew."""

from pathlib import Path

import jax
import numpy as np
import pytest
from storages import contracted, example

import jaxeig

FOLDER = Path(__file__).parent / "saved" / "version1"


@pytest.mark.parametrize(
    "name", ["dense", "packed", "sparse", "cp", "hankel", "cumulant", "sum", "scaled"]
)
def test_each_storage_opens_whole(name):
    tensor, (made, array) = jaxeig.load(FOLDER / f"{name}.npz"), example(name, 4, 3)
    assert jax.tree.structure(tensor) == jax.tree.structure(made)
    x = np.array([0.3, -1.1, 0.7])
    found = jax.jit(lambda tensor: tensor.contract(x))(tensor)
    np.testing.assert_allclose(found, contracted(array, x, 3), atol=1e-12)


def test_an_array_and_labels():
    np.testing.assert_array_equal(jaxeig.load(FOLDER / "array.npz"), np.arange(8).reshape(2, 2, 2))
    tensor = jaxeig.load(FOLDER / "labelled.npz")
    assert tensor.labels == ("x", "y")
    np.testing.assert_allclose(tensor.contract(np.array([2.0, 1.0])), [4, 3])
