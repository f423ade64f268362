"""`from_function`, against the function itself and against finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from storages import of_terms

import jaxeig

ROWS = np.random.default_rng(0).normal(size=(5, 3))


def ridge(rows, degree=4):
    return lambda x: jnp.sum((rows @ x) ** degree)


@settings(max_examples=5)
@given(st.sampled_from([(1, 3), (2, 16), (3, 5), (4, 1), (6, 2)]), st.booleans())
def test_equals_the_function_on_the_sphere(size, full):
    (dim, degree), rng = size, np.random.default_rng(1)
    rows, xs = rng.normal(size=(degree + 1, dim)) / dim**0.5, rng.normal(size=(7, dim))
    xs /= np.linalg.norm(xs, axis=1, keepdims=True)

    def f(x):
        return sum((rows[d] @ x) ** d for d in range(degree, -1, -1 if full else -2))

    tensor = jaxeig.from_function(f, dim, degree, full)
    assert isinstance(tensor, jaxeig.Polynomial if full else jaxeig.Packed)
    values, expected = jax.jit(type(tensor).__call__)(tensor, xs), [f(x) for x in xs]
    np.testing.assert_allclose(values, expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] ** 6,
        lambda x: x[0] ** 4 + x[1] ** 3,
        lambda x: x[0] ** 4 + 1e-6 * jnp.abs(x[1]),
        lambda x: jnp.sqrt(x[0]),
    ],
)
def test_another_function_is_refused_or_nan(f):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="no polynomial of degree 4"):
            jaxeig.from_function(f, 3, 4)
        assert np.isnan(jax.jit(lambda: jaxeig.from_function(f, 3, 4).entries)()).all()


def test_slips_are_answered_at_once():
    def never(x):
        raise AssertionError

    with pytest.raises(ValueError, match="past the limit of 2,000"):
        jaxeig.from_function(never, 1000, 4)
    with pytest.raises(ValueError, match="limit of 16"):
        jaxeig.from_function(never, 2, 18)
    with pytest.raises(TypeError, match="one real number"):
        jaxeig.from_function(lambda x: 1j * x[0], 3, 1)
    for call in (jaxeig.solve, jaxeig.rank_one, jaxeig.eigenpairs):
        with pytest.raises(TypeError, match="from_function"):
            call(never)


def test_a_float32_program_gets_entries_that_are_rounded_once():
    rows = ROWS.astype(np.float32)
    with jax.enable_x64(False):
        tensor = jaxeig.from_function(lambda x: (ridge(rows)(x) + 1e5) - 1e5, 3, 4)
    array = of_terms(np.ones(5), rows.astype(float), 4)
    expected = [array[at] for at in itertools.combinations_with_replacement(range(3), 4)]
    assert tensor.dtype == np.float32
    np.testing.assert_allclose(tensor.entries, expected, rtol=7e-8)


def test_numpy_arrays_are_read_in_float64_and_stay_fit_for_float32():
    weights, places = np.array([1e6 + 1 / 3, -1e6, 0.0]), np.array([0, 0, 2])

    def f(x):
        return jnp.sum(weights * x[places] ** 2) + jnp.sum(jnp.where(weights < 0, 0, 0 * x))

    def first(f):
        return float(jax.jit(lambda: jaxeig.from_function(f, 3, 2).entries)()[0])

    with jax.enable_x64(False):
        assert first(f) == pytest.approx(1 / 3, rel=1e-7)
        compiled, axis = jax.jit(f), jnp.array([1.0, 0, 0])
        rounded = float(compiled(axis))
        assert rounded == 0.3125
        # Now that a program holds them in float32, JAX gives them to nobody in float64.
        assert first(f) == first(compiled) == pytest.approx(rounded, rel=1e-7) == f(axis)


def test_a_function_of_float32_alone_gives_float32():
    def f(x):
        start = np.float32([1, 2, 3])
        return jax.lax.fori_loop(0, 2, lambda _, y: y * x, start).sum()

    tensor = jaxeig.from_function(f, 3, 2)
    assert tensor.dtype == np.float32
    np.testing.assert_allclose(tensor.entries, [1, 0, 0, 2, 0, 3], atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_transformations_in_any_order_reach_what_it_closes_over():
    def entries(rows):
        return jaxeig.from_function(ridge(rows), 3, 4).entries

    def loss(rows):
        return jnp.sum(entries(rows) * np.arange(15))

    steps = 1e-6 * np.eye(15).reshape(15, 5, 3)
    slopes = np.reshape([loss(ROWS + step) - loss(ROWS - step) for step in steps], (5, 3)) / 2e-6
    expected, batch = entries(ROWS), np.stack([ROWS, ROWS * np.nan])
    jit, grad, vmap = jax.jit, jax.grad, jax.vmap
    with jax.enable_x64(False), jax.checking_leaks():
        for slope in (grad(loss), jit(grad(loss)), grad(jit(loss)), jax.jacfwd(jit(loss))):
            np.testing.assert_allclose(slope(jnp.asarray(ROWS)), slopes, rtol=1e-4)
        together = jaxeig.from_function(lambda x: jnp.sum((batch @ x) ** 4, axis=-1), 3, 4).entries
        for found in (vmap(entries)(batch), vmap(jit(entries))(batch), together):
            np.testing.assert_allclose(found[0], expected, rtol=1e-5)
            assert found.dtype == np.float32 and np.isnan(found[1]).all()
        exported = jax.export.export(jit(entries), platforms=["tpu"])(jnp.asarray(ROWS))
        assert "f64" not in exported.mlir_module()
