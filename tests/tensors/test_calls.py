"""Calling, indexing and training a storage, in every mode of JAX."""

import contextlib
import warnings
from collections.abc import Iterable

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from storages import Ridge, contracted, example, of_terms

import jaxeig
from jaxeig import CP, Dense, Hankel, Packed, Polynomial, Sparse
from jaxeig.tensors import ops
from jaxeig.tensors.kernels import arrays

RNG = np.random.default_rng(0)
ROWS, EDGES = [[0, 1, 2], [1, 1, 0]], [(0, 1), (0, 1, 2)]
# Each takes one array, of this shape after any batch axes.
BUILDERS = {
    "dense": (lambda a: Dense(a, 3), (3, 3, 3)),
    "packed": (lambda a: Packed(a, 3), (10,)),
    "sparse": (lambda a: Sparse(ROWS, a, 3), (2,)),
    "weights": (lambda a: CP(a, np.eye(3, dtype=np.float32), 3), (3,)),
    "moment": (lambda a: jaxeig.moment(a, 3), (5, 3)),
    "hankel": (lambda a: Hankel(a, 3), (7,)),
    "factor": (lambda a: Hankel(np.ones(7, np.float32), 3) * a - Packed(np.ones(10), 3), ()),
    "constant": (lambda a: Polynomial([np.eye(3), np.ones(3)], a), ()),
    "term": (lambda a: Polynomial([Dense(a, 2), np.ones(3)], 2), (3, 3)),
}
COMPUTED = {
    "cumulant": (lambda a: jaxeig.cumulant(a, 4), (5, 3)),
    "from_dense": (lambda a: Packed.from_dense(a, 3), (3, 3, 3)),
    "quotient": (lambda a: Packed(np.ones(10), 3) / a, ()),
}


def stacked(tensors, shape):
    return jax.tree.map(lambda *xs: np.stack(xs).reshape(*shape, *np.shape(xs[0])), *tensors)


@pytest.mark.parametrize("name", ["dense", "packed", "sparse", "cumulant", "sum"])
def test_batches_of_tensors_and_of_points_broadcast(name):
    tensors, dense = zip(*(example(name, 4, 3, seed) for seed in range(2)), strict=True)
    batch, xs = stacked(tensors, (2, 1)), RNG.normal(size=(5, 3))
    values, images = jax.jit(lambda t, xs: (t(xs), t.contract(xs)))(batch, xs)
    expected = np.array([[contracted(array, x, 3) for x in xs] for array in dense])
    assert_allclose(images, expected, atol=1e-11)
    assert_allclose(values, np.sum(expected * xs, axis=-1), atol=1e-11)
    assert batch.batch_shape == (2, 1) and repr(batch).endswith("dim=3, batch_shape=(2, 1))")
    assert repr(batch[1, 0]).endswith("dim=3)")
    jax.tree.map(np.testing.assert_array_equal, batch[1, 0], tensors[1])


def test_a_subclass_that_is_written_for_one_point_takes_batches():
    rows, xs = RNG.normal(size=(4, 3)), RNG.normal(size=(3, 3))
    tensor = np.array([[1.0], [-2.0]]) * Ridge(rows, 3)
    expected = np.array([contracted(of_terms(np.ones(4), rows, 3), x, 2) for x in xs])
    assert_allclose(Ridge(rows, 3).contract(xs), expected)
    assert_allclose(tensor.contract(xs), [expected, -2 * expected])
    assert_allclose(tensor[1, 0](xs.tolist()), -2 * np.sum(expected * xs, axis=1))


def test_a_polynomial_takes_batches():
    matrices, vector, xs = RNG.normal(size=(4, 2, 2)), np.array([1.0, 2.0]), RNG.normal(size=(4, 2))
    p = Polynomial([Dense(matrices, 2), vector], np.array([[10.0], [20.0]]))
    expected = np.einsum("bij,bi,bj->b", matrices, xs, xs) + xs @ vector + [[10], [20]]
    assert_allclose(p(xs), expected)
    assert_allclose(np.sum(p.contract(xs) * xs, axis=-1), expected - [[10], [20]])
    assert_allclose(p[1, 2](xs[2]), expected[1, 2])
    assert repr(p) == "Polynomial(orders=[2, 1], dim=2, batch_shape=(2, 4))"


@pytest.mark.parametrize(
    "index",
    [1, -1, (0, 2), np.s_[..., 1], np.s_[:, None, ::2], [1, 0, 1], np.eye(2, 3, dtype=bool), ()],
)
def test_an_index_acts_on_the_batch_axes_as_in_numpy(index):
    weights, factors = RNG.normal(size=(2, 1, 4)), RNG.normal(size=(3, 4, 2))
    picked = CP(weights, factors, 2)[index]
    expected = np.sum(weights * factors[..., 0] ** 2, axis=-1)[index]
    assert picked.batch_shape == expected.shape
    assert_allclose(np.sum(picked.weights * picked.factors[..., 0] ** 2, axis=-1), expected)


def test_an_index_may_be_traced_and_shares_what_was_shared():
    batch = Sparse(ROWS, [[1.0, 2.0], [3.0, 4.0]], 3, "abc")
    assert batch[1].indices is batch.indices and batch[1].labels == tuple("abc")
    assert jax.jit(lambda i: batch[i].values)(1).tolist() == [3, 4]


def test_bad_points_and_indices():
    batch = Dense(np.ones((4, 3, 3)), 2)
    with pytest.raises(ValueError, match=r"pass shape \(\.\.\., 3\)"):
        batch(np.ones((3, 4)))
    with pytest.raises(ValueError, match=r"\(4,\) and \(5,\) do not match"):
        batch.contract(np.ones((5, 3)))
    for index in (4, (0, 0)):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(IndexError, match="no batch axes"):
        batch[0][0]


@pytest.mark.filterwarnings("ignore:NumPy holds")
def test_a_storage_is_no_sequence():
    batch = Dense(np.ones((4, 3, 3)), 2)
    assert np.asarray(batch).shape == () and np.asarray([batch, batch]).shape == (2,)
    assert not isinstance(batch, Iterable) and not isinstance(Polynomial([batch]), Iterable)
    assert (np.arange(4.0) * batch).batch_shape == (4,)
    assert repr(jax.tree.map(lambda _: None, batch)) == "Dense(order=2, dim=3)"


@contextlib.contextmanager
def strictest():
    ranks, types = jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")
    with ranks, types, jax.transfer_guard("disallow"):
        yield


@pytest.mark.parametrize("name", [*BUILDERS, *COMPUTED, "mixed"])
def test_strict_modes_and_a_symbolic_batch(name):
    mixed = lambda a: jaxeig.tensors.mixed.Mixed([0, 1, 0, 1, 2], [2, 3], a, 3), (2,)  # noqa: E731
    build, shape = {**BUILDERS, **COMPUTED, "mixed": mixed}[name]
    array, x = RNG.normal(size=(2, *shape)).astype(np.float32), np.array([1, -2, 3])

    def use(array):
        tensor = build(array)
        tensor = tensor if isinstance(tensor, Polynomial) else -tensor / 2 + 3 * tensor
        return tensor(x), tensor.contract(x), tensor[0](x)

    with strictest():
        spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b") + shape, np.float32)
        exported = jax.export.export(jax.jit(use))(spec)
        assert build(array).batch_shape == (2,)
    values, _, first = exported.call(array)
    one = jax.jit(lambda a: build(a)(x))(array[0]) * (1 if name in ("constant", "term") else 2.5)
    assert_allclose([values[0], first], one, rtol=1e-5)


def test_symmetrize_in_strict_modes_and_with_a_symbolic_batch():
    array = RNG.normal(size=(4, 3, 3)).astype(np.float32)
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3, 3"), np.float32)
    with strictest():
        found = jaxeig.symmetrize(array, 2), Packed.from_dense(array, 2).to_dense()
        exported = jax.export.export(jax.jit(lambda a: jaxeig.symmetrize(a, 2)))(spec)
    assert_allclose([*found, exported.call(array)], [(array + array.mT) / 2] * 3, atol=1e-6)


class Model(nnx.Module):
    def __init__(self, tensor):
        self.tensor = nnx.data(tensor)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_parameter_in_a_storage_is_trained(name):
    build, shape = BUILDERS[name]
    array, x = jnp.asarray(RNG.normal(size=shape)), np.array([1.0, -2.0, 3.0])
    with warnings.catch_warnings(action="error"):
        model = Model(build(nnx.Param(array)))
    (found,) = jax.tree.leaves(nnx.jit(nnx.grad(lambda model: model.tensor(x)))(model))
    assert_allclose(found, jax.jit(jax.grad(lambda a: build(a)(x)))(array))


@pytest.mark.parametrize("name", COMPUTED)
def test_a_storage_that_cannot_hold_a_parameter_says_so(name):
    build, shape = COMPUTED[name]
    array = jnp.asarray(RNG.normal(size=shape))
    with pytest.warns(UserWarning, match="will not train it"):
        found = build(nnx.Param(array))
    assert_allclose(*(jax.tree.leaves(tensor)[0] for tensor in (found, build(array))))


def test_a_list_of_parameters_is_read_with_a_warning():
    with pytest.warns(UserWarning, match="will not train it"):
        assert Dense([[nnx.Param(jnp.ones(())), 0], [0, 2]]).array.tolist() == [[1, 0], [0, 2]]


@pytest.mark.slow
def test_parameters_are_solved_and_saved(tmp_path):
    matrix = nnx.Param(jnp.diag(jnp.array([1.0, 3.0])))
    assert_allclose([jaxeig.solve(matrix).value, jax.jit(jaxeig.solve)(matrix).value], 3)
    cp = CP(nnx.Param(jnp.array([1.0, 3.0])), nnx.Param(jnp.eye(2, dtype=jnp.bfloat16)), 2)
    for tensor, count in (cp, 2), (Polynomial([cp], nnx.Param(jnp.zeros(()))), 3):
        slopes = nnx.grad(lambda model: jaxeig.solve(model.tensor).value)(Model(tensor))
        leaves = jax.tree.leaves(slopes)
        assert len(leaves) == count
        assert_allclose(leaves[-1], [0, 1], atol=1e-9)
        jaxeig.save(tmp_path / "saved.npz", tensor)
        assert_allclose(jaxeig.load(tmp_path / "saved.npz")([0, 1]), 3)


def test_anything_that_converts_itself_is_an_array():
    class Wrapped:
        def __init__(self, array):
            self.array = array

        def __jax_array__(self):
            return self.array

    value = jax.jit(lambda a, x: Dense(Wrapped(a))(Wrapped(x)))
    assert value(np.eye(2), np.array([1.0, 2.0])) == 5


def turns(jaxpr):
    """The length of each loop, which is infinite where it is not fixed."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("scan", "while"):
            yield equation.params.get("length", np.inf)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from turns(inner)


def test_no_loop_takes_thousands_of_turns():
    count, spec = 1_000_000, lambda *shape: jax.ShapeDtypeStruct(shape, np.float32)
    sizes = np.tile([2, 3], count // 2)
    mixed = jaxeig.tensors.mixed.Mixed(np.arange(sizes.sum()) % 999, sizes, np.ones(count), 999)
    programs = [
        jax.make_jaxpr(lambda t: t.contract(jnp.ones(999)))(mixed),
        jax.make_jaxpr(lambda a: jaxeig.tensors.conversions.convert.pack(jaxeig.moment(a, 4)))(
            spec(count, 5)
        ),
        jax.make_jaxpr(lambda a, u: arrays.project(a, 1.0, u))(spec(9001, 9001), spec(9001, 3)),
        jax.make_jaxpr(lambda a: arrays.norm(a, 1.0))(spec(9001, 9001)),
        jax.make_jaxpr(lambda a, v: ops.apply(Ridge(a, 4), v))(spec(2, 99), spec(99, 99)),
    ]
    assert all(max(turns(program.jaxpr)) <= 512 for program in programs)


def test_a_large_matrix_is_compressed_in_bands():
    matrix, basis = RNG.normal(size=(601, 601)), np.linalg.qr(RNG.normal(size=(601, 2)))[0]
    core, remainder = jax.jit(arrays.project)(matrix, 2.0, basis)
    assert_allclose(core, 2 * basis.T @ matrix @ basis)
    assert 1 <= remainder / np.linalg.norm(2 * matrix - basis @ core @ basis.T) < 1.1
    assert_allclose(jax.jit(arrays.norm)(matrix, 2.0), 2 * np.linalg.norm(matrix))
