import functools
from pathlib import Path
from types import SimpleNamespace

import extrema
import jax
import numpy as np
import pytest

import jaxeig
from jaxeig import certificate, gallery, verify


@functools.cache
def example(name):
    """The array, and its local maxima from the highest down, found without the solver."""
    array = np.asarray(gallery.example(name))
    entries = np.array([[array[row] for row in extrema.tuples(3, array.ndim)]])
    points, _ = extrema.maxima(entries, array.ndim, 3)
    values = extrema.evaluate(entries, points, array.ndim)[0]
    return array, points[0, np.argsort(-values)], np.sort(values)[::-1]


@functools.cache
def kofidis():
    array, points, _ = example("kofidis-regalia")
    return array, jax.tree.map(np.asarray, certificate(array, points[0]))


def test_a_proof_is_accepted_at_any_scale():
    array, proof = kofidis()
    assert proof.certified and proof.bound == pytest.approx(0.8893220) and verify(array, proof)
    assert verify(jaxeig.Packed.from_dense(array), proof)
    for scale in (1e-200, 1e200):
        assert verify(scale * array, certificate(scale * array, proof.vector / scale))


@pytest.mark.parametrize("field", [f for f in jaxeig.Certificate._fields if f != "certified"])
def test_every_altered_field_is_rejected(field):
    array, proof = kofidis()
    old = getattr(proof, field)
    step = 1 if old.dtype.kind == "i" else 1e-4
    for new in (old + step, old - step, old * np.nan, 0 * old, old[None]):
        assert verify(array, proof._replace(**{field: new})) is False


def test_another_tensor_is_rejected():
    array, proof = kofidis()
    # This one agrees with the original in value and gradient at the vector.
    across = np.cross(proof.vector, [1, 0, 0])
    hidden = array + 1e-3 * np.einsum("i,j,k,l->ijkl", *[across] * 4)
    for other in (hidden, -array, array[0], array[:2, :2, :2, :2], array * np.nan, 0 * array):
        assert verify(other, proof) is False


def test_a_lower_maximum_gets_a_true_bound_and_no_proof():
    array, points, values = example("kofidis-regalia")
    proof = certificate(array, points[np.abs(values - 0.8168813).argmin()])
    assert not proof.certified and proof.bound == pytest.approx(0.8893220)
    assert not verify(array, proof) and verify(array, proof, require_optimal=False)
    assert not verify(array, proof._replace(certified=True))
    assert not verify(array, proof._replace(certified=True, bound=proof.value))


def test_magnitude_proves_both_sides():
    array, largest = kofidis()
    assert not certificate(array, largest.vector, which="magnitude").certified
    x = jaxeig.solve(array, which="smallest", certify=False).vector
    both, lowest = (certificate(array, x, which=which) for which in ("magnitude", "smallest"))
    assert (both.bound, lowest.bound) == pytest.approx((1.0953517, -1.0953517))
    assert verify(array, both) and verify(array, lowest)


def test_low_rank_proofs_under_jit_and_vmap_in_float32():
    array = np.asarray(gallery.logarithm(3, 20), np.float32)
    x = jaxeig.solve(array, certify=False).vector
    arrays, fast = np.stack([array, np.nan * array]), functools.partial(certificate, certify="fast")
    proofs = jax.jit(jax.vmap(fast, (0, None)))(arrays, x)
    proof = jax.tree.map(lambda field: field[0], proofs)
    assert proofs.certified.tolist() == [True, False] and proof.multipliers.dtype == np.float32
    assert proof.bound == pytest.approx(246.19, rel=5e-4) and verify(array, proof)
    assert proof.degrees.tolist() == [4] and proof.ranks[0] < 20


@pytest.mark.parametrize(
    "array, x, exact",
    [([3.0, 4.0], [3, 4], 5), ([[[-2.0]]], [-1], 2), (np.zeros((2, 2)), [1, 0], 0)],
)
def test_trivial_shapes(array, x, exact):
    proof = certificate(array, x)
    assert proof.bound == pytest.approx(exact) and verify(array, proof)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="vmap"):
        certificate(np.ones((3, 3, 3)), np.ones((3, 3)))
    array, x = np.ones((2, 2, 2)), np.ones(2)
    for options, message in [
        (dict(metric="Z"), "simplex"),
        (dict(metric="simplex", which="largest"), "smallest"),
        (dict(metric="H", pattern="xyy"), "leave out"),
        (dict(field="complex"), "pattern"),
    ]:
        with pytest.raises(ValueError, match=message):
            certificate(array, x, **options)
    with pytest.raises(ValueError, match="pass a pattern"):
        certificate(array, (x, x, x))
    with pytest.raises(TypeError, match="ADMM"):
        certificate(array, x, solver=jaxeig.Ascent())
    with pytest.raises(TypeError, match="certificate"):
        verify(np.eye(2), np.ones(2))


@pytest.mark.slow
def test_motzkin_is_proved_one_level_higher():
    array, points, _ = example("motzkin")
    proof = certificate(array, points[0])
    assert proof.degrees.tolist() == [8] and verify(array, proof)


@pytest.mark.slow
def test_a_large_tensor_is_proved_through_its_core():
    array = gallery.logarithm(3, 200)
    proof = certificate(array, jaxeig.solve(array, certify=False).vector)
    assert proof.bound == pytest.approx(14501.86, abs=0.01) and verify(array, proof)
    assert not verify(array.at[0, 1, 2].add(1.0), proof)


@pytest.mark.parametrize("name", ["closed_form", "core", "lifted", "relaxation"])
@pytest.mark.parametrize("release", ["first", "second"])
def test_certificates_that_a_release_saved(release, name):
    """The first were written at f7fe6bc and the second at 076094f: never write them anew."""
    fields = dict(np.load(Path(__file__).parent / f"saved/certificates/{release}_{name}.npz"))
    array = fields.pop("tensor")
    assert verify(array, jaxeig.Certificate(**fields)) and verify(array, SimpleNamespace(**fields))
    assert not verify(1.01 * array, jaxeig.Certificate(**fields))


@pytest.mark.parametrize("size", [1e16, 1e20, 1e154, 1e200, 1e308])
def test_a_huge_antisymmetric_part_hides_nothing(size):
    array, multiplier = np.array([[0.0, 1.0], [1.0, 0.0]]), np.array([[0, size], [-size, 0]])
    claim = np.array([1.0, 0.0]), 0.0, 0.0, True  # the maximum is 1
    assert not verify(array, jaxeig.Certificate(*claim, [1], [2], [2], [np.eye(2)], [multiplier]))


def test_a_multiple_of_an_array_at_the_top_of_the_range():
    tensor = 1e-37 * jaxeig.Dense(np.full((4, 4, 4), 3e38, np.float32))  # 30·(Σxᵢ)³
    proof = jaxeig.certificate(tensor, np.ones(4, np.float32))
    assert proof.value == pytest.approx(240, rel=1e-5) and jaxeig.verify(tensor, proof)
