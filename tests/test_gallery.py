import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from storages import contracted, symmetric

from jaxeig import gallery

FORMULAS = {
    "hilbert": lambda index, n: 1 / (sum(index) - len(index) + 1),
    "logarithm": lambda index, n: sum((-1) ** i * math.log(i) for i in index),
    "arctan": lambda index, n: sum(math.atan((-1) ** i * i / n) for i in index),
    "fraction": lambda index, n: sum((-1) ** i / i for i in index),
}


@pytest.mark.parametrize("family", FORMULAS)
@pytest.mark.parametrize(("order", "dim"), [(1, 3), (3, 5), (4, 1)])
def test_families_follow_their_formulas(family, order, dim):
    indices = itertools.product(range(1, dim + 1), repeat=order)
    expected = np.reshape([FORMULAS[family](i, dim) for i in indices], (dim,) * order)
    np.testing.assert_allclose(getattr(gallery, family)(order, dim), expected, atol=1e-14)


def test_gaussian_is_a_symmetrised_normal_draw():
    key = jax.random.key(3)
    expected = symmetric(np.asarray(jax.random.normal(key, (7, 7, 7))))
    np.testing.assert_allclose(gallery.gaussian(key, 3, 7), expected, atol=1e-14)


def test_sparse_nonnegative_keeps_the_largest_tenth_under_vmap():
    keys = jax.random.split(jax.random.key(0), 4)
    tensors = jax.vmap(lambda key: gallery.sparse_nonnegative(key, 3, 7))(keys)
    for key, tensor in zip(keys, tensors, strict=True):
        full = symmetric(np.asarray(jax.random.uniform(key, (7, 7, 7))))
        threshold = np.sort(full, axis=None)[-35]
        np.testing.assert_allclose(tensor, np.where(full > threshold - 1e-12, full, 0), atol=1e-14)


def test_motzkin_has_its_polynomial():
    point = x, y, z = np.array([0.3, -1.1, 0.7])
    expected = 2 * (point @ point) ** 3 - (x**4 * y**2 + x**2 * y**4 + z**6 - 3 * (x * y * z) ** 2)
    assert contracted(np.asarray(gallery.example("motzkin")), point, 6) == pytest.approx(expected)


def test_the_default_float_type_is_used():
    assert gallery.hilbert(3, 5).dtype == gallery.example("nie-wang").dtype == jnp.float64
    with jax.enable_x64(False):
        assert gallery.hilbert(3, 5).dtype == gallery.example("nie-wang").dtype == jnp.float32


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: gallery.hilbert(4, 10**6), ValueError, "limit"),
        (lambda: gallery.arctan(10**12, 2), ValueError, "limit"),
        (lambda: gallery.gaussian(jax.random.key(0), 3, 10**4), ValueError, "limit"),
        (lambda: gallery.fraction(0, 3), ValueError, "order must be at least 1"),
        (lambda: gallery.logarithm(3, 2.5), TypeError, "dim must be a Python integer"),
        (lambda: gallery.example("kofidis"), ValueError, "kofidis-regalia"),
    ],
)
def test_bad_arguments_are_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()
