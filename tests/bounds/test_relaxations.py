import functools

import extrema
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeig
from benchmarks import proofs
from jaxeig._support import numerics as num
from jaxeig.bounds import lifts, low_rank, unfolding
from jaxeig.bounds.relaxation import Relaxation
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Unfolded


@functools.cache
def compiled(function, order, dim):
    """(entries, x) → the bound, and its gap as a share of the tolerance."""

    def gap(entries, x):
        tensor = Unfolded(entries, order, dim)
        value = ops.value(tensor, x)
        bound = function(tensor, x, value)
        return bound, (bound - value) / num.tolerance(value, ops.norm(tensor))

    return jax.jit(gap)


def closed_form(tensor, x, value):
    return lifts.closed_form(tensor, x, value, num.tolerance(value, ops.norm(tensor)))[0]


def through_core(tensor, x, value):
    return low_rank.low_rank_proof(tensor, x, value, num.tolerance(value, ops.norm(tensor)))[0]


def relaxed(tensor, x, value):
    problem, tolerance = (
        Relaxation(lifts.Form(4, 3), tensor),
        num.tolerance(value, ops.norm(tensor)),
    )
    return jnp.fmin(
        problem.prove(x, value, tolerance, 30)[0], problem.minimise(value, tolerance)[0]
    )


@functools.cache
def hostile(order, dim):
    """Entries of order one, the maximum of each, a maximiser, and the lowest other peak."""
    kinds = extrema.hostile(order, dim, 6, np.random.default_rng(0))
    entries = np.concatenate(list(kinds.values()))
    entries = (entries / np.abs(entries).max(axis=1, keepdims=True)).astype("f4").astype(float)
    points, _ = extrema.maxima(entries, order, dim)
    values, rows = extrema.evaluate(entries, points, order), np.arange(len(entries))
    best, worst = points[rows, values.argmax(1)], points[rows, values.argmin(1)]
    return list(zip(entries, values.max(1), best, worst, strict=True))


@pytest.mark.parametrize(
    "function, order, dtype",
    [
        (closed_form, 3, np.float32),
        (closed_form, 4, np.float32),
        (closed_form, 6, np.float64),
        (through_core, 3, np.float64),
        (through_core, 4, np.float32),
    ],
)
def test_a_cheap_bound_is_valid_from_any_point(function, order, dtype):
    finite = 0
    for entries, truth, *points in hostile(order, 3):
        for x in points:
            bound, _ = compiled(function, order, 3)(dtype(entries), dtype(x))
            assert bound.dtype == dtype and float(bound) >= truth
            finite += np.isfinite(bound)
    assert finite >= 12


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ternary_quartics_are_always_tight(dtype):
    # Hilbert (1888): every nonnegative ternary quartic is a sum of squares.
    for entries, truth, best, worst in hostile(4, 3):
        bound, gap = compiled(relaxed, 4, 3)(dtype(entries), dtype(best))
        assert float(bound) >= truth and gap < 1
        bound, _ = compiled(relaxed, 4, 3)(dtype(entries), dtype(worst))
        assert truth <= float(bound) <= truth + (1e-6 if dtype == np.float64 else 5e-3)


@pytest.mark.parametrize("function", [closed_form, through_core, relaxed])
def test_nan_gives_no_bound_and_zero_a_valid_one(function):
    bound, x = compiled(function, 4, 3), np.float32([1, 0, 0])
    assert bound(np.full(15, np.nan, "f4"), x)[0] == np.inf
    assert bound(np.zeros(15, "f4"), x)[0] >= 0


@pytest.mark.parametrize("order", [3, 7])
def test_the_closed_form_is_aligned_and_keeps_the_form(order):
    entries, _, x, _ = hostile(order, 3)[0]

    @jax.jit
    def build(entries):
        tensor = Unfolded(entries, order, 3)
        value = ops.value(tensor, x)
        z = [monomials.veronese(jnp.stack([x, x[::-1]], 1), k) for k in monomials.halves(order)]
        return unfolding.aligned_multiplier(tensor, x, value)[0], value, *z

    multiplier, value, left, right = map(np.asarray, build(entries))
    np.testing.assert_allclose(multiplier @ right[:, 0], value * left[:, 0], atol=1e-8)
    np.testing.assert_allclose(left[:, 0] @ multiplier, value * right[:, 0], atol=1e-8)
    elsewhere = extrema.terms(x[::-1], order) @ entries
    assert left[:, 1] @ multiplier @ right[:, 1] == pytest.approx(elsewhere)


def test_a_wrong_multiplier_pays_for_its_defect():
    entries, truth, *_ = hostile(4, 3)[0]
    bound = jax.jit(lambda m: lifts.multiplier_bound(Unfolded(entries, 4, 3), m, m[0, 0]))
    assert all(float(bound(c * np.eye(6))) >= truth for c in (-1.0, 0.0, float(truth) - 1e-3))


def test_a_lift_keeps_the_value():
    entries, truth, x, _ = hostile(3, 3)[0]
    space = lifts.levels(3, 3)[1]
    lifted = jax.jit(lambda e: space.entries(jaxeig.Packed(e, 3))[0])(entries)
    y = np.append(0.5, 0.75**0.5 * x)
    assert extrema.terms(y, 6) @ np.asarray(lifted) == pytest.approx(float(truth))
    read = jax.jit(lambda x: space.read(None, jnp.outer(space.vector(x), space.vector(x))))
    np.testing.assert_allclose(read(x), x, atol=1e-12)


def test_the_admm_reaches_the_clique_number():
    (tensor, exact), space = proofs.motzkin_straus(8, 0), lifts.Form(4, 8)
    minimise = jax.jit(lambda t, value: Relaxation(space, t).minimise(value, 2e-7 * value)[0])
    assert exact > 1 / 2 and not space.is_small
    assert exact <= minimise(tensor, 1 / 2) <= exact + 1e-3


def test_the_size_limit():
    assert lifts.fits(4, 46) and not lifts.fits(4, 47) and lifts.fits(2, 10**4)
