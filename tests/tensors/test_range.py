"""Scales out to the ends of the type, and long sums of equal terms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from storages import example

import jaxeig
from jaxeig import CP, Dense, Packed, Sparse
from jaxeig._support import exponents
from jaxeig._support import numerics as num
from jaxeig.tensors import ops
from jaxeig.tensors.conversions import convert

f32 = np.float32
slow = pytest.mark.slow


@jax.jit
def parts(x, k):
    return *exponents.split(x), exponents.shift(x, k), exponents.peak(x)


@pytest.mark.parametrize("width", [32, 64])
@given(data=st.data())
def test_exponents_agree_with_numpy_on_subnormal_numbers_too(width, data):
    dtype, info = np.dtype(f"float{width}").type, np.finfo(f"float{width}")
    fraction = data.draw(st.floats(-1, 1, width=width, allow_subnormal=False))
    power = data.draw(st.integers(info.minexp - info.nmant, info.maxexp - 1))
    k = data.draw(st.integers(-2 * info.maxexp + 8, 2 * info.maxexp - 8))
    for x in (np.ldexp(dtype(fraction), power), info.smallest_subnormal, -info.max, dtype(0)):
        fraction, exponent, shifted, peak = map(np.asarray, parts(x, np.int32(k)))
        assert np.ldexp(fraction, exponent) == x and (x == 0 or 1 <= abs(fraction) < 2)
        with np.errstate(over="ignore"):
            expected = np.ldexp(x, k)
        assert shifted == expected or (abs(expected) <= info.tiny and shifted == 0)
        assert peak == (max(abs(x), info.tiny) if x else 0)


@jax.jit
def packed_as_a_solve_does(tensor):
    scale = num.power_of_two(ops.magnitude(tensor))
    packed, error = convert.pack(ops.scaled(tensor, 1 / scale))
    return packed.to_dense(), error + ops.underflow(tensor, 1 / scale), scale


def check_packed(tensor, array, digits):
    """The allowance covers what scaling and packing did, and leaves so many digits."""
    found, error, scale = (np.asarray(x, np.float64) for x in packed_as_a_solve_does(tensor))
    assert np.linalg.norm(found * scale - array) <= error * scale
    assert digits is None or error * scale <= 10.0**-digits * np.linalg.norm(array)


@pytest.mark.parametrize("name", ["dense", "packed", "sparse", "cp", "hankel", "user", "sum"])
@given(scale=st.integers(-147, 122), total=st.integers(-140, 110), sign=st.sampled_from([1, -1]))
def test_the_scale_of_a_storage_and_its_factors_are_independent(name, scale, total, sign):
    tensor, array = example(name, 3, 3, 0, 2.0**scale, f32)
    first = (total - scale) // 2
    first, second = np.clip([first, total - scale - first], -149, 127)
    tensor = f32(2.0**first) * (f32(sign * 1.5 * 2.0**second) * tensor)
    digits = 3 if min(scale, total) > -100 else None
    check_packed(tensor, array * sign * 1.5 * 2.0 ** (first + second), digits)


@given(weight=st.integers(-149, 126), length=st.integers(-149, 126))
def test_a_cp_tensor_may_lie_outside_the_range_until_it_is_multiplied(weight, length):
    tensor = CP(f32([2.0**weight, 0]), f32([[2.0**length, 0], [1e38, 1]]), 2)
    exponent = weight + 2 * length
    for third in (exponent // 3, exponent // 3, exponent - 2 * (exponent // 3)):
        tensor = tensor * f32(2.0 ** -max(third, -127))
        weight -= max(third, -127)
    check_packed(tensor, np.diag([2.0 ** (weight + 2 * length), 0]), 4)


def test_factors_and_divisors_beyond_the_range_are_kept():
    large, small = Dense(f32([3e37, 0])), Dense(f32([3e-30, 0]))
    for tensor, entry in [(1e-50 * large, 3e-13), (small * 1e60, 3e30), (large / 3e38, 0.1)]:
        assert_allclose(tensor([1, 0]), entry, rtol=1e-6)
    assert_allclose((large / f32(3e38))([1, 0]), 0.1, rtol=1e-6)
    assert_allclose(jax.jit(lambda c: (large / c)(f32([1, 0])))(f32(3e38)), 0.1, rtol=1e-6)
    assert_allclose(jax.jit(lambda c: (large * c)(f32([1, 0])))(1e-50), 3e-13, rtol=1e-6)
    assert_allclose(jax.grad(lambda c: (large / c)(f32([1, 0])))(f32(1e10)), -3e17, rtol=1e-6)


def test_an_array_that_float32_would_round_to_zeros_is_refused():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"1\.0e-50, below the range of float32"):
            Dense(-1e-50 * np.eye(3))
        assert Dense(np.zeros((2, 2))).dim == Dense(np.diag([1e-50, 1])).dim == 2


def test_scaling_keeps_the_derivative_at_a_factor_or_a_weight_of_zero():
    x, rows = np.array([1.0, 2.0]), np.array([[8.0, 0], [1, 100]])

    def value(factor, weights):
        tensor = 4 * (factor * Packed([1.0, 0, 0, 1e5], 3) + CP(weights, rows, 3))
        return ops.value(ops.scaled(tensor, -(2.0**-9)), x) * -(2.0**7)

    slopes = jax.jit(jax.grad(value, (0, 1)))(0.0, np.array([3.0, 0]))
    assert_allclose(slopes[0], 8e5 + 1)
    assert_allclose(slopes[1], (rows @ x) ** 3)


@pytest.mark.parametrize(
    ("make", "order", "unit", "count"),
    [
        (jaxeig.moment, 3, 1e-12, 2000),
        pytest.param(jaxeig.cumulant, 3, 1e-12, 20_000, marks=slow),
        pytest.param(jaxeig.moment, 6, 3e-6, 200_000, marks=slow),
    ],
)
def test_samples_whose_terms_underflow(make, order, unit, count):
    data = f32(np.random.default_rng(0).uniform(size=(count, 3)) ** 3 * [1, 2, 1.5] * unit)
    solution = jaxeig.solve(make(data, order))
    y = data.astype(float) @ np.c_[np.eye(3), np.asarray(solution.vector, float)]
    reached = np.mean((y - y.mean(0) * (make is jaxeig.cumulant)) ** order, axis=0).max()
    assert_allclose(float(solution.value), reached, rtol=1e-4)
    assert float(solution.bound) >= reached


@slow
@pytest.mark.parametrize(
    ("tensor", "top"),
    [
        (1e-30 * Dense(np.diag(f32([2e38, 5e37]))), 2e8),
        (1e30 * CP(f32([1]), f32([[1e-10, 0]]), 4), 1e-10),
        (1e30 * jaxeig.cumulant(f32([[1e-10, 0], [-1e-10, 0]]), 4) * -1, 2e-10),
    ],
)
def test_a_product_of_ordinary_size_is_solved_and_proved(tensor, top):
    solution = jaxeig.solve(tensor)
    assert_allclose([solution.value, solution.bound], top, rtol=5e-4)
    assert solution.certified and solution.bound >= top


@slow
@pytest.mark.parametrize("small", [1e-8, 1e-10, 1e-12, 1e-37])
def test_what_is_left_where_terms_cancel_is_bounded(small):
    tensor = Sparse([[0] * 3], f32([1]), 4) + Sparse([[0] * 3, [1, 2, 3]], f32([-1, small]), 4)
    solution = jaxeig.solve(tensor, solver=jaxeig.Auto(num_starts=0), x0=f32([1, 0, 0, 0]))
    assert solution.bound >= small * 6 / 27**0.5 and not solution.certified


@pytest.mark.parametrize("count", [100, 5000, 352_716])
def test_the_allowance_covers_equal_terms(count):
    entries = f32(np.linspace(1, 2, 40))
    exact = entries.astype(float) * count
    one_by_one = np.cumsum(np.broadcast_to(entries, (count, 40)), axis=0, dtype=f32)[-1]
    assert np.abs(one_by_one / exact - 1).max() <= num.rounding(count, f32)
    in_blocks = jax.jit(lambda x: num.total(jnp.broadcast_to(x, (count, 40))))(entries)
    assert np.abs(in_blocks / exact - 1).max() <= num.rounding(num.depth(count), f32) < 2e-5


def test_many_equal_terms_are_packed_to_four_digits():
    count, row = 300_001, f32([1.39, 1.1])
    tensor = CP(np.full(count, 1.03, f32), np.tile(row, (count, 1)), 2)
    check_packed(tensor, count * float(f32(1.03)) * np.outer(row.astype(float), row), 4)


@slow
def test_a_constant_array_in_several_vectors():
    order, entry = 21, f32(1.2030075)
    solution = jaxeig.solve_blocks(
        np.full((2,) * order + (1,), entry),
        "x" * order + "y",
        solver=jaxeig.Auto(num_starts=0),
        x0=([1.0, -1.0], [1.0]),
    )
    assert solution.bound >= float(entry) * math.sqrt(2) ** order


@pytest.mark.slow
def test_a_term_of_a_high_order_is_not_lost_to_the_bound():
    tensor = jaxeig.CP(np.float32([2, 5]), np.float32([[1, 0, 0], [0, 0.6, 0.8]]), 200)
    assert not jaxeig.solve(tensor).bound < 4.99
