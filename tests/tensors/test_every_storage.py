"""Every storage against its dense equivalent."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from storages import contracted, example, maximum, symmetric

import jaxeig
from jaxeig.bounds import storage
from jaxeig.tensors import ops
from jaxeig.tensors.conversions import convert

NAMES = ["dense", "packed", "sparse", "cp", "hankel", "cumulant", "user", "sum", "scaled"]
BOUNDED = {"sparse", "cp", "hankel", "cumulant", "sum", "scaled"}
DIM = 4


def cases(quick, slow):
    """`quick` maps each storage to the orders it always runs at; the rest of `slow` are slow."""
    return [
        pytest.param(name, order, marks=() if order in quick(name) else pytest.mark.slow)
        for name in NAMES
        for order in slow
    ]


def usual_order(name):
    return (3,) if name in ("packed", "sparse", "hankel", "user") else (4,)


@jax.jit
def hooks(tensor, factor, xs, basis, arrays):
    work, x = ops.ready(ops.scaled(tensor, factor)), xs[:, 0]
    gradient, derivative = ops.curvature(work, x)
    packed, error = convert.pack(work)
    found = {
        "contract": tensor.contract(x) * factor,
        "value": ops.value(tensor, x) * factor,
        "block": ops.contract_block(work, xs),
        "gradient": gradient,
        "derivative": derivative(xs[:, 1]),
        "applied": [ops.apply(work, v) for v in arrays],
        "magnitude": ops.magnitude(tensor) * abs(factor),
        "norm": ops.norm(work),
        "bound": storage.bound(work, x),
        "packed": packed.to_dense(),
        "error": error,
    }
    if convert.can_project(work):
        core, found["remainder"] = convert.project(work, basis)
        found["core"] = core.to_dense()
    return found


def check_hooks(name, order, seed, scale, factor, dtype):
    tensor, array = example(name, order, DIM, seed, scale, dtype)
    array, rng = array * factor, np.random.default_rng(seed)
    xs = rng.normal(size=(DIM, 2)).astype(dtype)
    basis = np.linalg.qr(rng.normal(size=(DIM, 3)))[0].astype(dtype)
    halves = sorted({order // 2, order - order // 2} - {0})
    arrays = [symmetric(rng.normal(size=(DIM,) * half)).astype(dtype) for half in halves]
    found = hooks(tensor, dtype(factor), xs, basis, arrays)
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype(dtype)}
    found = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), found)

    size, eps, (x, v) = np.linalg.norm(array), np.finfo(dtype).eps, xs.T.astype(np.float64)
    close = functools.partial(assert_allclose, rtol=0, atol=300 * eps * size * 2**order)
    gradient = contracted(array, x, order - 1)
    close(found["contract"], gradient)
    close(found["gradient"], gradient)
    close(found["value"], gradient @ x)
    close(found["block"].T, [gradient, contracted(array, v, order - 1)])
    close(found["derivative"], (order - 1) * contracted(array @ v, x, order - 2))
    for applied, part in zip(found["applied"], arrays, strict=True):
        close(applied, np.tensordot(array, part, part.ndim))
    # One probe can fall far short at a high order, which only makes the scaled tensor larger.
    least = 1e-4 if (name, order) == ("user", 5) else 1e-2
    assert least < found["magnitude"] / np.abs(array).max() < 1e2
    assert 0 <= found["norm"] <= size * (1 + 100 * eps)

    top = maximum(array)
    assert found["bound"] >= top
    if name in BOUNDED:
        assert found["bound"] < 300 * size
    close(found["packed"], array)
    assert found["error"] < 1e5 * eps * size
    # The reference is exact enough to judge float32 alone, and centring is not the hook's error.
    if dtype == np.float32 and name != "cumulant":
        change = found["packed"] - array
        assert max(maximum(change), maximum(-change)) <= found["error"]
    if "core" in found:
        core = lifted = found["core"]
        expected = array
        for _ in range(order):
            expected = np.tensordot(expected, basis, (0, 0))
            lifted = np.tensordot(lifted, basis, (0, 1))
        close(core, expected)
        assert max(maximum(array - lifted), maximum(lifted - array)) <= found["remainder"]


@pytest.mark.parametrize(("name", "order"), cases(usual_order, (1, 2, 3, 4, 5)))
def test_hooks_match_the_array(name, order):
    for seed, factor in enumerate((1.0, -0.5, 2.0, -1.0)):
        check_hooks(name, order, seed, 1.0, factor, np.float64)


@pytest.mark.parametrize("name", NAMES)
def test_hooks_in_float32_at_any_scale(name):
    order = 4 if name == "cumulant" else 7 - usual_order(name)[0]
    for seed, power in enumerate((0, 100, -100)):
        for sign in (1, -1):
            check_hooks(name, order, seed, 2.0**power, sign * 2.0**-power, np.float32)


@pytest.mark.parametrize("name", NAMES)
def test_magnitude_reports_what_is_not_finite(name):
    leaves, layout = jax.tree.flatten(example(name, 4, DIM)[0])
    magnitude = jax.jit(lambda tensor: ops.magnitude(tensor))
    for place, leaf in enumerate(leaves):
        for bad in (np.nan, np.inf, -np.inf) if leaf.dtype == np.float64 else ():
            spoilt = np.array(leaf)
            spoilt.flat[-1] = bad
            changed = layout.unflatten([*leaves[:place], spoilt, *leaves[place + 1 :]])
            assert not np.isfinite(magnitude(changed))


def stacked(tensors):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *tensors)


# Each case compiles for ten seconds. The sum holds a Hankel tensor and a multiple of a CP one.
@pytest.mark.parametrize(
    ("name", "order"),
    cases(lambda name: usual_order(name) if name in ("sparse", "sum", "user") else (), (3, 4)),
)
def test_solve_under_jit_vmap_and_grad(name, order):
    tensors, arrays = zip(*(example(name, order, DIM, seed) for seed in range(3)), strict=True)

    def score(tensor):
        solution = jaxeig.solve(tensor)
        return solution.value + jnp.sum(solution.vector), solution

    run = jax.jit(jax.vmap(jax.value_and_grad(score, has_aux=True, allow_int=True)))
    batch, rng = stacked(tensors), np.random.default_rng(0)
    (_, solution), gradient = run(batch)
    tops = np.array([maximum(array, steps=3000, starts=60) for array in arrays])
    assert_allclose(solution.value, tops, rtol=1e-6)
    assert np.all(solution.bound >= tops) and np.all(solution.converged)
    for array, value, x in zip(arrays, solution.value, np.asarray(solution.vector), strict=True):
        assert_allclose(contracted(array, x, order - 1), float(value) * x, atol=1e-9)

    leaves, layout = jax.tree.flatten(batch)
    for place, (leaf, slope) in enumerate(zip(leaves, jax.tree.leaves(gradient), strict=True)):
        if leaf.dtype == np.float64:
            move = 1e-6 * rng.normal(size=leaf.shape)
            up, down = (
                run(layout.unflatten([*leaves[:place], moved, *leaves[place + 1 :]]))[0][0]
                for moved in (np.asarray(leaf) + move, np.asarray(leaf) - move)
            )
            expected = np.sum(np.reshape(np.asarray(slope) * move, (3, -1)), axis=1)
            assert_allclose((up - down) / 2, expected, rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "user"])
def test_leading_axes_are_batch_axes(name):
    batch = stacked([example(name, 4, DIM, seed)[0] for seed in range(3)])
    ranks = [leaf.ndim - 1 for leaf in jax.tree.leaves(batch)]
    assert ops.ranks(batch) == ranks


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name != "user"])
def test_a_batch_is_solved_for_its_smallest_values(name):
    tensors, arrays = zip(*(example(name, 4, DIM, seed) for seed in range(3)), strict=True)
    solution = jaxeig.solve(stacked(tensors), which="smallest")
    lows = np.array([-maximum(-array, steps=20000, starts=30) for array in arrays])
    assert_allclose(solution.value, lows, rtol=1e-5, atol=1e-3)
    assert np.all(solution.bound <= lows)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(BOUNDED | {"user"}))
@pytest.mark.parametrize("order", [3, 4])
def test_solve_without_packing(name, order, monkeypatch):
    monkeypatch.setattr("jaxeig.solvers.regimes.packs", lambda tensor: False)
    tensor, array = example(name, order, 7)
    solution = jaxeig.solve(tensor, which="magnitude")
    top = max(maximum(sign * array, steps=3000, starts=60) for sign in (1, -1))
    assert_allclose(abs(solution.value), top, rtol=1e-6)
    assert solution.bound >= top


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(BOUNDED))
def test_lowers_for_accelerators_without_packing(name, monkeypatch):
    monkeypatch.setattr("jaxeig.solvers.regimes.packs", lambda tensor: False)
    with jax.enable_x64(False):
        tensor = example(name, 4, 6, dtype=np.float32)[0]
        for platform in ("cuda", "tpu"):
            lowered = jax.jit(jaxeig.solve).trace(tensor).lower(lowering_platforms=(platform,))
            assert "callback" not in lowered.as_text()
