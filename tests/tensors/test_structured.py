"""What is particular to CP tensors, cumulants, Hankel tensors, sums and multiples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from storages import contracted, example, maximum, of_samples, of_terms, symmetric

from jaxeig import ADMM, CP, Hankel, Sparse, cumulant, moment, solve
from jaxeig.bounds import storage
from jaxeig.tensors import ops
from jaxeig.tensors.conversions import convert

bound_of = jax.jit(
    lambda tensor, sign=1.0: storage.bound(ops.scaled(tensor, sign), jnp.ones(tensor.dim))
)


def hilbert(order, dim):
    return Hankel(1 / np.arange(1.0, order * (dim - 1) + 2), order)


@pytest.mark.parametrize("order", [3, 4])
def test_the_bound_of_orthogonal_factors_is_tight(order):
    factors = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 4)))[0].T
    bound = bound_of(CP([2.0, -3.0, 2.0, 1.0], factors, order))
    assert 0 <= bound - (3 if order % 2 else 2) < 1e-10


@pytest.mark.parametrize("dim", [3, 1100])
def test_the_bound_of_more_terms_than_a_gram_matrix_holds(dim):
    weights = np.random.default_rng(0).uniform(size=1100)
    axes = np.arange(1100) % dim
    bound = bound_of(CP(weights, np.eye(dim)[axes], 4))
    assert 0 <= bound - np.bincount(axes, weights).max() < 1e-8


def test_terms_are_summed_in_chunks(monkeypatch):
    monkeypatch.setattr("jaxeig.tensors.cp._CHUNK_ENTRIES", 40)
    rng = np.random.default_rng(0)
    weights, factors, v = rng.normal(size=31), rng.normal(size=(31, 3)), symmetric(np.tri(3))
    run = jax.jit(lambda tensor: (convert.pack(tensor)[0].to_dense(), ops.apply(tensor, v)))
    packed, applied = run(CP(weights, factors, 4))
    assert_allclose(packed, of_terms(weights, factors, 4))
    assert_allclose(applied, np.tensordot(of_terms(weights, factors, 4), v))


def test_weights_and_factors_may_be_far_apart_in_float32():
    tensor = CP(np.float32([1e-30]), np.float32([[3e14, 4e14]]), 4)
    assert_allclose(ops.value(tensor, np.float32([0.6, 0.8])), 625e26, rtol=1e-5)
    assert_allclose(bound_of(tensor, np.float32(2.0**-96)), 625e26 / 2.0**96, rtol=1e-4)


def test_moments_and_cumulants_are_the_statistics_of_a_projection():
    data, x = np.random.default_rng(0).exponential(size=(50, 3)), np.array([0.5, -1.0, 2.0])
    y = data @ x
    statistics = jax.jit(lambda data: [ops.value(cumulant(data, d), x) for d in (1, 2, 3, 4)])
    expected = [y.var(), scipy.stats.skew(y) * y.std() ** 3, scipy.stats.kurtosis(y) * y.var() ** 2]
    assert_allclose(statistics(data), [y.mean(), *expected])
    assert_allclose(statistics(data + 1e8)[1:], expected, rtol=1e-6)
    assert_allclose(ops.value(moment(data, 3), x), np.mean(y**3))


def test_a_cumulant_of_order_six():
    data, x = np.random.default_rng(0).exponential(size=(20, 2)), np.array([0.5, -1.0])
    run = jax.jit(lambda t: (t.contract(x), convert.pack(t)[0].to_dense(), storage.bound(t, x)))
    (gradient, packed, bound), array = run(cumulant(data, 6)), of_samples(data, 6)
    assert_allclose(gradient, contracted(array, x, 5))
    assert_allclose(packed, array)
    assert bound >= maximum(array)


def test_the_least_kurtosis_of_coin_flips_is_proved():
    flips = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]])
    assert 0 <= bound_of(cumulant(flips, 4), -1.0) - 2 < 1e-10


@pytest.mark.slow
def test_data_of_low_rank_is_compressed_and_proved():
    rng = np.random.default_rng(0)
    sources, mixing = rng.laplace(size=(500, 3)), np.linalg.qr(rng.normal(size=(80, 3)))[0]
    solution = solve(cumulant(sources @ mixing.T, 4))
    assert_allclose(solution.value, maximum(of_samples(sources, 4)))
    assert solution.certified


# Yang and Li (2019), to the two decimals that they print.
@pytest.mark.parametrize(
    ("order", "dim", "value"),
    [
        pytest.param(*row, marks=pytest.mark.slow)
        for row in [(3, 500, 20.11), (4, 120, 72.50), (5, 30, 77.16), (6, 20, 154.53)]
    ]
    + [(4, 10, 6.53)],
)
def test_hilbert_has_the_published_value(order, dim, value):
    solution = solve(hilbert(order, dim))
    assert abs(solution.value - value) < 0.006
    assert solution.certified


def test_a_hankel_contraction_may_feed_lapack():
    tensor, array = example("hankel", 2, 4)
    spectrum = jax.jit(lambda t, xs: jnp.linalg.eigvalsh(jax.vmap(t.contract)(xs)))
    assert_allclose(spectrum(tensor, np.eye(4)), np.linalg.eigvalsh(array))


def test_the_bound_of_hilbert_is_close_without_packing():
    assert 72.49 < bound_of(hilbert(4, 120)) < 72.5 * 1.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse", "cp", "hankel", "cumulant", "sum"])
def test_the_admm_takes_the_same_path_as_on_the_array(name):
    tensor, array = example(name, 4, 5)
    assert_allclose(solve(tensor, solver=ADMM()).value, solve(array, solver=ADMM()).value, 1e-6)


def test_arithmetic_keeps_labels_and_dtype():
    edge, x = Sparse([[0, 1]], np.float32([1]), 2, "ab"), np.float32([1, 2])
    tensor = (np.float64(3) * edge - edge / 2) + -edge
    assert (tensor.labels, tensor.dtype) == (("a", "b"), np.float32)
    assert_allclose(tensor.contract(x), [3, 1.5])
    bare = Sparse([[0, 1]], np.float32([1]), 2)
    assert jax.tree.structure(ops.unlabelled(2 * edge + edge)) == jax.tree.structure(
        2 * bare + bare
    )
    assert (edge + Hankel(np.ones(3), 2)).left.dtype == np.float64


def test_a_bound_follows_the_sign_of_a_factor():
    tensor = CP([5.0, -1.0], np.eye(2), 4)
    found = [bound_of(jnp.asarray(factor) * tensor) for factor in (3.0, -3.0, 0.0)]
    assert_allclose(found, [15, 3, 0])
    assert storage.bound(-3 * tensor, np.ones(2)) >= 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CP(np.ones(2), np.ones((5, 2)), 3), "transpose"),
        (lambda: CP(np.ones(0), np.ones((0, 2)), 3), "at least 1"),
        (lambda: Hankel(np.ones(6), 3), r"3·\(n − 1\) \+ 1"),
        (lambda: Hankel(1.0, 3), "last axis"),
        (lambda: cumulant(np.ones(5), 4), "one sample in each row"),
        (lambda: moment(np.ones((0, 2)), 4), "one sample in each row"),
        (lambda: cumulant(np.ones((5, 2)), 0), "at least 1"),
        (lambda: hilbert(3, 4) + hilbert(4, 4), "order and dim"),
        (lambda: Sparse([[0]], [1], 1, "a") + Sparse([[0]], [1], 1, "b"), "labels differ"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
