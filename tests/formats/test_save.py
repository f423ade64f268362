import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxeig
from jaxeig.cli import output

LABELS = st.recursive(
    st.none() | st.integers() | st.text(max_size=4) | st.floats(allow_nan=False),
    lambda inner: st.tuples(inner, inner) | st.frozensets(inner, max_size=2),
    max_leaves=3,
)


def storages(seed, batch, dtype, labels):
    """One of each, of order 4 in two dimensions."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.normal(size=batch + shape).astype(dtype)

    sparse = jaxeig.Sparse(rng.integers(2, size=(3, 4)), normal(3), 2, labels)
    hankel = jaxeig.Hankel(normal(5), 4)
    return [
        normal(2, 2, 2, 2),
        jaxeig.Dense(normal(2, 2, 2, 2), 4),
        jaxeig.Packed(normal(5), 4),
        jaxeig.CP(normal(3), normal(3, 2), 4),
        jaxeig.cumulant(normal(6, 2), 4),
        sparse,
        hankel,
        2.5 * (sparse - hankel),
    ]


@given(
    seed=st.integers(0, 99),
    batch=st.sampled_from([(), (2,)]),
    dtype=st.sampled_from([np.float32, np.float64]),
    labels=st.none() | st.tuples(LABELS, LABELS),
)
def test_round_trip(tmp_path_factory, seed, batch, dtype, labels):
    path = tmp_path_factory.mktemp("save") / "tensor.npz"
    for tensor in storages(seed, batch, dtype, labels):
        jaxeig.save(path, tensor)
        (before, layout), (after, loaded) = map(jax.tree.flatten, (tensor, jaxeig.load(path)))
        assert loaded == layout  # the classes, orders, dimensions and labels
        for old, new in zip(before, after, strict=True):
            np.testing.assert_array_equal(new, old, strict=True)


def test_a_file_of_version_1_still_opens():
    tensor = jaxeig.load(pathlib.Path(__file__).with_name("version1.npz"))
    x, y = point = np.array([0.5, 2.0])
    # Sparse + 2 Hankel + CP + Packed + Dense + the cumulant of the samples ±(1, 0).
    expected = x**3 * y + 2 * (x + y) ** 4 + 3 * (x - y) ** 4 + y**4 + (x + y) ** 4 - 2 * x**4
    assert tensor.labels == ("x", "y")
    assert point @ jax.jit(lambda t: t.contract(jnp.asarray(point)))(tensor) == pytest.approx(
        expected
    )


def test_a_later_version_is_refused(tmp_path):
    manifest = np.frombuffer(json.dumps({"version": 2}).encode(), np.uint8)
    np.savez(tmp_path / "a.npz", jaxeig=manifest)
    with pytest.raises(ValueError, match="version 2.*upgrade"):
        jaxeig.load(tmp_path / "a.npz")


def test_a_failure_leaves_the_old_file(tmp_path, monkeypatch):
    class Own(jaxeig.Hankel):
        pass

    def fill_the_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError("no space left")

    path = tmp_path / "a.npz"
    jaxeig.save(path, np.eye(2))
    for bad, message in [
        (Own([1.0], 2), "built-in storages, not Own"),
        (jaxeig.from_hypergraph([(object(), 1)]), "cannot be saved"),
        (np.eye(2) * 1j, "complex"),
        ("x^2", "not a tensor"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jaxeig.save(path, bad)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda array: jaxeig.save(path, array))(np.eye(2))
    with pytest.raises(ValueError, match="end the name"):
        jaxeig.save(tmp_path / "a.csv", np.eye(2))
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        jaxeig.save(path, np.ones(3))
    assert list(tmp_path.iterdir()) == [path]
    assert jaxeig.load(path).tolist() == [[1, 0], [0, 1]]


def test_float64_values_do_not_overflow_in_silence(tmp_path):
    jaxeig.save(tmp_path / "a.npz", jaxeig.Hankel([1e200], 2))
    with jax.enable_x64(False), pytest.raises(ValueError, match="range of float32"):
        jaxeig.load(tmp_path / "a.npz")


def test_a_failed_output_names_its_path(tmp_path, monkeypatch):
    def full_disk(stream, result):
        raise OSError(28, "No space left on device")

    monkeypatch.setitem(output._WRITERS, ".json", full_disk)
    with pytest.raises(OSError, match=r"No space left.*scores\.json"):
        output.write(str(tmp_path / "scores.json"), None)
    assert not list(tmp_path.iterdir())
