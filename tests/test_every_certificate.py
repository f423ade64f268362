"""Each kind of proof has a certificate that `verify` accepts, and no forgery of it is accepted."""

import functools
import io
import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from proof_cases import LARGE, QUICK, SLOW, case, definite, normal, powers

import jaxeig
from jaxeig import Certificate, verify

KINDS = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW | LARGE)]


def attained(found):
    return float(found.weight if hasattr(found, "weight") else found.value)


def recomputed(x, value, bound, **more):
    """The claim of a maximum, with no witness but its vector."""
    nothing = np.zeros((1, 0, 0))
    fields = x, value, bound, False, [1], [0], [0], nothing, nothing
    return Certificate(*fields, points=np.asarray(x)[None], **more)


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_proved_can_be_saved_and_verified(kind):
    tensor, found, proof, metric = case(kind)
    assert found.proved if kind == "simplex" else found.certified
    assert proof.certified and float(proof.value) == pytest.approx(attained(found), rel=1e-9)
    np.savez(file := io.BytesIO(), **proof._asdict())
    file.seek(0)
    assert verify(tensor, Certificate(**np.load(file)), metric=metric) is True
    assert len(proof) == 9 and proof[8] is proof.multipliers


@pytest.mark.parametrize("kind", KINDS)
def test_a_bound_just_short_of_the_optimum_is_refused(kind):
    tensor, found, proof, metric = case(kind)
    value = attained(found)
    height = abs(value) if len(proof.signs) == 2 else int(proof.signs[0]) * value
    short = proof._replace(bound=int(proof.signs[0]) * (height - 1e-9 * abs(value)))
    assert not verify(tensor, short, metric=metric)
    assert not verify(tensor, short._replace(certified=False), metric=metric, require_optimal=False)


def altered(field, how, size, rng):
    field = np.array(field, complex if np.iscomplexobj(field) else float)
    noise = rng.normal(size=field.shape)
    square = field.ndim > 1 and field.shape[-1] == field.shape[-2]
    if how == "antisymmetric" and square:
        return field + size * (noise - noise.swapaxes(-1, -2))
    if how == "identity" and square:
        return field + size * np.eye(field.shape[-1])
    if how == "entry" and field.size:
        field.flat[rng.integers(field.size)] = size
        return field
    changes = dict(scale=field * size, fill=0 * field + size, step=field + np.sign(noise))
    return changes.get(how, field + size * noise * (field != 0))


HOW = ["antisymmetric", "identity", "entry", "scale", "fill", "step", "noise"]
EXPONENTS = st.integers(-12, 2) | st.integers(-323, 308)
CHANGE = st.tuples(st.sampled_from(HOW), st.sampled_from([1, -1]), EXPONENTS)


@pytest.mark.parametrize("kind", KINDS[: len(QUICK) + len(SLOW)])
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(CHANGE, st.none() | CHANGE, st.integers(-9, 1), st.booleans(), st.integers(0, 2**31))
@example(("antisymmetric", 1, 20), None, -8, True, 0)
@example(("identity", -1, 200), None, -8, False, 0)
@example(("scale", 1, -200), None, -8, False, 0)
def test_no_alteration_proves_a_false_claim(kind, change, another, shortfall, certified, seed):
    """Each field is altered in turn, and perhaps another. The bound is short of a known value."""
    tensor, found, proof, metric = case(kind)
    value, sign, rng = attained(found), int(proof.signs[0]), np.random.default_rng(seed)
    height = abs(value) if len(proof.signs) == 2 else sign * value
    false = proof._replace(
        bound=sign * (height - 10.0**shortfall * abs(value)), certified=certified
    )
    question = ("bound", "certified", "signs", "pattern", "dims")
    names = [name for name, x in proof._asdict().items() if np.size(x) and name not in question]
    for first in names:
        fields, more = false._asdict(), [(rng.choice(names), another)] if another else []
        for name, (how, side, exponent) in [(first, change), *more]:
            with np.errstate(all="ignore"):
                fields[name] = altered(fields[name], how, side * float(f"1e{exponent}"), rng)
        assert verify(tensor, Certificate(**fields), metric=metric, require_optimal=False) is False


@pytest.mark.parametrize("exponent", [-990, -600, -60, 60, 600, 1020])
def test_an_exact_proof_is_accepted_and_a_false_one_refused_at_any_scale(exponent):
    size, array = 2.0**exponent, np.diag([2.0, 1.0, 1.0, 1.0])

    def claim(x, bound, multiplier):
        return Certificate(x, bound, bound, True, [1], [4], [2], [np.eye(4)], [multiplier])

    assert verify(size * array, claim(np.eye(4)[0], 2 * size, size * array))
    for multiplier in (size * np.eye(4), 0 * array, np.eye(4), -1e308 * np.eye(4)):
        assert not verify(size * array, claim(np.eye(4)[1], size, multiplier))


def test_large_entries_that_cancel_hide_no_maximum():
    big, small = jaxeig.CP([1e6], [[1.0, 0, 0, 0]], 4), jaxeig.CP([1e-10], [[1.0, 0, 0, 0]], 4)
    claim = recomputed(np.eye(4)[1], 0.0, 1e-11)
    assert not verify(big + small - big, claim, require_optimal=False)
    assert verify(big + small, claim._replace(bound=2e6), require_optimal=False)


def test_hostile_sizes_are_refused_before_memory_is_taken():
    tensor, _, proof, _ = case("closed form")
    vast, most = functools.partial(np.broadcast_to, 0.0), np.array([2**31 - 1])
    forged = [dict(multipliers=vast((1, 10**5, 10**5))), dict(bases=vast((1, 4, 10**10)))]
    forged += [dict(bases=vast((10**12, 0, 0))), dict(vector=vast(10**11)), dict(ranks=most)]
    forged += [dict(degrees=most), dict(pattern=np.repeat(most, 3)), dict(logs=vast((1, 10**10)))]
    tracemalloc.start()
    try:
        assert not any(verify(tensor, proof._replace(**fields)) for fields in forged)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_a_proof_holds_only_for_its_own_question():
    tensor, _, proof, metric = case("matrix")
    assert not verify(tensor, proof) and not verify(tensor, proof, metric="H")
    assert not verify(tensor, proof, metric=-metric)
    # This metric agrees with the true one at the vector, and is flatter across it.
    across = np.cross(proof.vector, [1.0, 0, 0])
    flatter = metric - 0.9 * np.outer(across, across) / (across @ np.linalg.solve(metric, across))
    assert not verify(tensor, proof, metric=flatter)
    tensor, _, proof, _ = case("unfoldings")
    assert verify(tensor, proof, pattern="xy", field="real")
    assert not verify(tensor, proof, pattern="xx") and not verify(tensor, proof, field="complex")


@pytest.mark.parametrize(
    "text",
    [
        "x^2*y^2*z^2*(x^2 + y^2 + z^2)*27",
        "(x^2 + y^2)^3 - z^6",
        "(x^2 + y^2 + z^2)^8",
        "x^2 + y^2 - z^4",
    ],
)
def test_subdivision_ends_on_ties_rings_and_constants(text):
    tensor, x = jaxeig.from_polynomial(text), np.full(3, 3**-0.5) if "27" in text else np.eye(3)[0]
    assert verify(tensor, recomputed(x, 1.0, 1 + 5e-8)._replace(certified=True))
    assert not verify(tensor, recomputed(x, 1.0, 1 - 1e-9), require_optimal=False)


def test_subdivision_finds_a_narrow_peak():
    peak = normal(3) / np.linalg.norm(normal(3))
    x = np.cross(peak, [1.0, 0, 0]) / np.linalg.norm(np.cross(peak, [1.0, 0, 0]))
    tensor = jaxeig.CP([1.0, 1 + 1e-6], [x, peak], 16) - jaxeig.CP([1e-3], [np.cross(x, peak)], 16)
    assert not verify(tensor, recomputed(x, 1.0, 1 + 9e-7), require_optimal=False)
    assert verify(tensor, recomputed(x, 1.0, 1 + 11e-7), require_optimal=False)


def test_the_sign_of_a_bound_on_the_simplex_is_exact():
    def claim(least):
        return recomputed([1.0, 0.0], 1e20, 0.0)._replace(signs=[-1]), np.diag([1e20, least])

    for least, is_copositive in ((0.0, True), (1e-300, True), (-1e-20, False), (-5e-324, False)):
        proof, matrix = claim(least)
        assert verify(matrix, proof, metric="simplex", require_optimal=False) is is_copositive


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["aligned", "shared", "Schur", "kurtosis"])
def test_the_bound_of_a_storage_is_recomputed(kind):
    rng = np.random.default_rng(0)
    tensor = {
        "aligned": lambda: jaxeig.Sparse(rng.integers(0, 20, (300, 3)), rng.random(300), 20),
        "shared": lambda: jaxeig.Sparse(rng.integers(0, 300, (300, 3)), rng.random(300), 300),
        "Schur": lambda: jaxeig.Hankel(1 / np.arange(1.0, 4 * 4999 + 2), 4),
        "kurtosis": lambda: jaxeig.cumulant(rng.laplace(size=(300, 60)), 4),
    }[kind]()
    full = kind in ("shared", "kurtosis")
    found = jaxeig.solve(tensor, solver=jaxeig.Auto(8), certify="full" if full else "fast")
    claim = recomputed(found.vector, found.value, found.bound * (1 + 1e-9), refined=[full])
    assert verify(tensor, claim, require_optimal=False)
    assert not verify(tensor, claim._replace(bound=found.value * (1 - 1e-9)), require_optimal=False)


@pytest.mark.slow
@pytest.mark.parametrize("metric", [definite(4), "H"], ids=["matrix", "H"])
def test_a_batch_in_float32_under_jit(metric):
    with jax.enable_x64(False):
        arrays = np.float32([powers([3, 1], f(normal(2, 4)), 4) for f in (np.abs, np.positive)])
        xs = jaxeig.solve(arrays, order=4, metric=metric, certify=False).vector
        prove = functools.partial(jaxeig.certificate, metric=metric, certify="fast")
        proofs = jax.jit(jax.vmap(prove))(arrays, xs)
    assert proofs.certified[0] and proofs.bound.dtype == np.float32
    for member, array in enumerate(arrays):
        proof = jax.tree.map(lambda field, at=member: np.asarray(field)[at], proofs)
        assert verify(array, proof, metric=metric, require_optimal=False)
