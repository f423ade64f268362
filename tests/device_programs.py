"""Checks that need a process of their own, because the number of devices is fixed at start-up."""

import re
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxeig


def sharded(array, axis_type=AxisType.Auto):
    mesh = jax.make_mesh((jax.device_count(),), ("data",), axis_types=(axis_type,))
    sharding = jax.NamedSharding(mesh, jax.P("data"))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def moved(program):
    """The number of entries in the largest array that passes between devices."""
    collective = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(collective, program.as_text())))
    return max((np.prod([int(s) for s in shape.split(",") if s]) for shape in shapes), default=0)


def odeco(count, order, dim):
    """Σ wᵢ aᵢ^⊗d for orthonormal aᵢ, whose maximum is the largest weight."""
    rng = np.random.default_rng(0)
    weights, axes = (
        rng.uniform(1, 2, (count, dim)),
        np.linalg.qr(rng.normal(size=(count, dim, dim)))[0],
    )
    modes = "ijkl"[:order]
    rule = "br," + ",".join(f"br{mode}" for mode in modes) + "->b" + modes
    return np.einsum(rule, weights, *[axes] * order).astype(np.float32), weights.max(axis=1)


def check_batch(function, arrays, expected):
    program = jax.jit(function).lower(arrays).compile()
    assert moved(program) <= 1, "only the flags that end loops may be shared"
    solution = program(arrays)
    for field in jax.tree.leaves(solution):
        assert field.sharding.shard_shape(field.shape)[0] == len(arrays) // jax.device_count()
    for shard in solution.value.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], rtol=1e-5)


def batch(mode, order, dim, count):
    order = int(order)
    arrays, expected = odeco(int(count), order, int(dim))
    arrays = sharded(arrays, AxisType.Explicit if mode == "explicit" else AxisType.Auto)

    def function(part):
        return jaxeig.solve(part, order=order)

    if mode == "shard_map":
        spec = jax.P("data")
        function = jax.shard_map(function, mesh=arrays.sharding.mesh, in_specs=spec, out_specs=spec)
    check_batch(jax.vmap(jaxeig.solve) if mode == "vmap" else function, arrays, expected)


def one_tensor(order, dim):
    order, dim = int(order), int(dim)
    rng = np.random.default_rng(0)
    spike = rng.choice([-1, 1], dim) / np.sqrt(dim)
    array = np.float32(1000)
    for _ in range(order):
        array = np.multiply.outer(array, spike.astype(np.float32))
    array = sharded(array + rng.standard_normal(array.shape, np.float32))
    program = jax.jit(jaxeig.solve).lower(array).compile()
    plan = program.memory_analysis()
    held = plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes
    print(f"a device holds {held / array.nbytes:.0%} of the tensor's size")
    assert held < array.nbytes / 2 and moved(program) < array.size / 8
    solution = program(array)
    assert abs(np.asarray(solution.vector) @ spike) > 0.999 and abs(solution.value - 1000) < 5


def small_weight(axis_type):
    """It is gathered once, and no step exchanges anything."""
    weight = np.random.default_rng(0).normal(size=(16, 6, 8)).astype(np.float32)
    start = tuple(np.ones(n, np.float32) for n in weight.shape)
    fit = jax.jit(lambda w: jaxeig.rank_one(w, x0=start, num_starts=0, certify=False).weight)
    spread = sharded(weight, getattr(AxisType, axis_type))
    program = fit.lower(spread).compile()
    assert len(re.findall(r" all-(?:gather|reduce)(?:-start)?\(", program.as_text())) == 1
    np.testing.assert_allclose(program(spread), fit(weight), rtol=1e-5)


def as_on_an_accelerator():
    """From here on, programs take the branches of a GPU or a TPU."""
    mock.patch("jax.lax.platform_dependent", lambda *args, default, **_: default(*args)).start()


def accelerated(*command):
    as_on_an_accelerator()
    batch(*command)


def on_the_second_device(array):
    return jax.device_put(np.float32(array), jax.devices()[1])


def stays():
    """Outside `jit`, a batch on another device is solved there, by one program."""
    as_on_an_accelerator()
    arrays, expected = odeco(300, 3, 4)
    arrays, starts = on_the_second_device(arrays), on_the_second_device(np.ones((300, 4)))
    with (
        mock.patch("jaxeig.engine.stages.run", side_effect=AssertionError("solved on the host")),
        mock.patch("jax.lax.map", side_effect=AssertionError("solved in turn")),
        mock.patch("numpy.asarray", wraps=np.asarray) as converted,
    ):
        solution = jaxeig.solve(arrays, order=3, x0=starts, certify=False)
    copied = [call.args[0] for call in converted.call_args_list]
    assert [x.shape for x in copied if isinstance(x, jax.Array) and x.size >= 300] == []
    assert {field.device for field in jax.tree.leaves(solution)} == {jax.devices()[1]}
    np.testing.assert_allclose(solution.value, expected, rtol=1e-5)


def complains():
    """Input on another device gets the errors and the warnings that it gets on the host."""
    as_on_an_accelerator()
    put = on_the_second_device
    with pytest.raises(ValueError, match="x0 is zero"):
        jaxeig.solve(put(np.eye(2)), x0=put([0, 0]))
    with pytest.raises(ValueError, match="negative weight"):
        jaxeig.hypergraph_centrality([(0, 1), (1, 2)], put([1, -1]))
    with pytest.warns(RuntimeWarning, match="the smallest edges decide"):
        jaxeig.hypergraph_centrality([(0, 1), tuple(range(1, 7))], put([1, 1]))

    def with_metrics(*last):
        metrics = put([np.diag([1, entry]) for entry in last])
        return jaxeig.solve(put([np.eye(2)] * 2), order=2, metric=metrics, certify=False)

    with pytest.warns(RuntimeWarning, match="1 of 2 members"):
        np.testing.assert_allclose(with_metrics(0.5, -1).value, [2, np.nan], rtol=1e-5)
    with pytest.raises(ValueError, match="definite"):
        with_metrics(-1, -1)


def distributed(port, rank):
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, int(rank), coordinator_bind_address=f"127.0.0.1:{port}"
    )
    assert (jax.device_count(), jax.local_device_count()) == (8, 4)
    batch("jit", 4, 3, 64)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4 if sys.argv[1] == "distributed" else 8)
    globals()[sys.argv[1]](*sys.argv[2:])
