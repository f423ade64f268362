"""`certify="full"` through the front door, against published values and closed forms."""

import extrema
import numpy as np
import pytest

import jaxeig
from benchmarks import proofs
from jaxeig import gallery
from jaxeig.problems import relaxing

OFF = jaxeig.Auto(num_starts=0)


def test_motzkin_needs_and_gets_the_higher_level():
    array = gallery.example("motzkin")
    for sign, exact in ((1, 2.0), (-1, -1.0)):
        solution = jaxeig.solve(sign * array, certify="full")
        assert solution.certified and solution.value == pytest.approx(exact, abs=1e-7)
        assert exact - 1e-14 <= solution.bound


def test_a_lower_maximum_is_left_for_the_global_one():
    tensor = jaxeig.Packed.from_dense(gallery.example("kofidis-regalia"))
    entries = np.asarray(tensor.entries)[None]
    points, _ = extrema.maxima(entries, 4, 3)
    x0 = points[0, np.abs(extrema.evaluate(entries, points, 4)[0] - 0.8168813).argmin()]
    stuck = jaxeig.solve(tensor, solver=OFF, x0=x0)
    assert stuck.value == pytest.approx(0.8168813) and not stuck.certified
    freed = jaxeig.solve(tensor, solver=OFF, x0=x0, certify="full")
    assert freed.value == pytest.approx(0.8893220) and freed.certified


def test_binary_closed_forms_are_proved_by_default():
    for tensor, exact in [proofs.chebyshev(5), *(proofs.dicke(5, k) for k in range(6))]:
        solution = jaxeig.solve(tensor)
        assert solution.certified and solution.value == pytest.approx(exact, abs=1e-12)


@pytest.mark.slow
def test_cliques_and_orthogonal_sums():
    graphs = [proofs.motzkin_straus(8, seed) for seed in range(4)]
    for tensor, exact in graphs + [proofs.orthogonal(4, 8, seed) for seed in range(2)]:
        solution = jaxeig.solve(tensor, certify="full")
        assert solution.certified and solution.value == pytest.approx(exact, abs=1e-7)


@pytest.mark.slow
def test_pauses_in_the_splitting_change_no_bound(monkeypatch):
    # From a low start the first search for a proof fails, and the bound is minimised.
    arrays = np.random.default_rng(3).normal(size=(5, 9, 9, 9, 9))
    options = dict(order=4, solver=OFF, x0=np.eye(9)[0], certify="full")
    whole = jaxeig.solve(arrays[0], **options)
    monkeypatch.setattr(relaxing, "_SLICE_ENTRIES", 7 * 45**2)
    one, batch = jaxeig.solve(arrays[0], **options), jaxeig.solve(arrays, **options)
    assert one.bound == pytest.approx(float(whole.bound), rel=1e-9) and np.all(batch.certified)
    np.testing.assert_allclose(batch.value, jaxeig.solve(arrays, order=4, certify=False).value)
