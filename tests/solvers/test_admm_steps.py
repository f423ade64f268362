"""`init`, `step` and `history`: derivatives, batches and `which`."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storages
from test_admm_iterates import gaussian

import jaxeig
from jaxeig import ADMM
from jaxeig.solvers.admm import multipliers as admm_forms

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def assert_both_modes_match_differences(function, at):
    compiled = jax.jit(function)
    expected = (compiled(at + 1e-6) - compiled(at - 1e-6)) / 2e-6
    assert np.all(np.abs(expected) > 1e-4)
    for derivative in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(jax.jit(derivative(function))(at), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "dim", "options"),
    [
        (4, 8, dict(eigensolver="lanczos")),
        (3, 4, dict(eigensolver="power")),
        (4, 8, dict(rank="auto", eigensolver="lanczos")),
        (3, 3, dict(rank=3, eigensolver="direct")),
    ],
)
def test_derivatives_of_a_history_by_tau_and_the_tensor(order, dim, options):
    def last(t):
        array = gaussian(order, dim) + (t - 0.1) * gaussian(order, dim, 1)
        history = ADMM(t, 1e-11, **options).history(array, 10)
        fields = *history, history.primal_residual, history.dual_residual
        return jnp.stack(fields)[:, -1]

    assert_both_modes_match_differences(last, 0.1)


def unrolled(tensor, tau):
    def advance(state, weight):
        return ADMM(weight * tau, 1e-11).step(tensor, state), None

    return jax.lax.scan(advance, ADMM().init(tensor), np.linspace(1, 2, 5))[0].value


def test_a_penalty_for_each_step_has_a_gradient_where_lower_eigenvalues_are_equal():
    value = jax.jit(functools.partial(unrolled, np.pad(gaussian(4, 2), (0, 2)) + 0.0))
    expected = (value(0.1 + 1e-6) - value(0.1 - 1e-6)) / 2e-6
    assert abs(expected) > 1e-4 and jax.grad(value)(0.1) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.slow
def test_derivatives_in_the_matrix_free_form(monkeypatch):
    monkeypatch.setattr(admm_forms, "is_packed", lambda *_: False)
    tensor = storages.example("hankel", 3, 7)[0]
    assert ADMM().init(tensor).multiplier is None
    assert_both_modes_match_differences(functools.partial(unrolled, tensor), 0.1)


@pytest.mark.parametrize(("order", "rank"), [slow(4, 1), (3, "auto")])
def test_a_batch_of_minima(order, rank):
    arrays = np.array([[gaussian(order, 3, 3 * i + j) for j in range(3)] for i in range(2)])
    solver, options = ADMM(rank=rank), dict(order=order, which="smallest")
    history, state = solver.history(arrays, 4, **options), solver.init(arrays, **options)
    for _ in range(4):
        state = solver.step(arrays, state)
    for name in "value", "error", "primal_residual", "dual_residual", "rank":
        np.testing.assert_allclose(getattr(history, name)[..., -1], getattr(state, name))
    for index in np.ndindex(2, 3):
        array, x = arrays[index], np.array(state.vector[index])
        assert state.value[index] == pytest.approx(storages.contracted(array, x, order))
        lowest = np.linalg.eigvalsh(state.multiplier[index])[0]
        assert history.bound[index][-1] == pytest.approx(lowest, rel=1e-6)
        assert history.bound[index].max() <= -storages.maximum(-array, 60)
    with pytest.raises(ValueError, match="which='largest', but the state is for 'smallest'"):
        solver.step(arrays, state, which="largest")


def test_the_magnitude_of_an_even_order_is_refused():
    with pytest.raises(ValueError, match="two runs"):
        ADMM().init(gaussian(4, 3), which="magnitude")


def test_a_history_unpacks_as_four_fields_and_keeps_the_others():
    history = ADMM(tau=0.05).history(jaxeig.gallery.example("kofidis-regalia"), 60)
    value, _, _, error = history
    assert value is history.value and (error >= history.primal_residual).all()
    for copy in jax.device_get(history), pickle.loads(pickle.dumps(history)), history._replace():
        np.testing.assert_array_equal(copy.dual_residual, history.dual_residual)
        assert (copy.rank == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "storage", "shape"),
    [
        ("auto", functools.partial(jaxeig.Dense, order=4), (12,) * 4),
        (1, functools.partial(jaxeig.Hankel, order=3), (598,)),
    ],
)
def test_a_batched_history_traces_under_shard_map(rank, storage, shape):
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    specs = dict(mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    values = jax.shard_map(lambda a: ADMM(rank=rank).history(storage(a), 3).value, **specs)
    assert jax.eval_shape(values, np.ones((2, *shape))).shape == (2, 3)
