"""The objects of QuTiP, Qiskit, pymatgen and Elasticipy, which the extra `interop` installs."""

import functools

import numpy as np
import pytest

import jaxeig

pytestmark = pytest.mark.slow
need = pytest.importorskip

QUBIT, QUTRIT = np.array([1, 1j]) / 2**0.5, np.array([0.6, 0, 0.8])
STATE = np.kron(QUBIT, QUTRIT)
PROJECTOR = np.outer(STATE, STATE.conj())


def product(factors):
    return functools.reduce(np.kron, factors)


def test_a_state_of_qiskit_with_its_own_dimensions():
    info = need("qiskit.quantum_info")
    state = info.Statevector(QUBIT).tensor(info.Statevector(QUTRIT))
    assert state.dims() == (3, 2)
    for dims in (None, state.dims(), (2, 3)):
        fit = jaxeig.rank_one(state, dims=dims)
        assert abs(np.vdot(product(fit.factors), STATE)) == pytest.approx(1) and fit.certified
        proof = jaxeig.certificate(state, fit.factors, dims=dims)
        assert proof.value == pytest.approx(1) and jaxeig.verify(state, proof, dims=dims)
    assert jaxeig.spectral_norm([state, state], dims=state.dims()).tolist() == pytest.approx([1, 1])
    with pytest.warns(UserWarning, match="one vector"):
        jaxeig.rank_one(info.Statevector(STATE))


def test_operators_of_qiskit():
    info = need("qiskit.quantum_info")
    operator = info.Operator(PROJECTOR, (3, 2), (3, 2))
    for given in (operator, info.DensityMatrix(PROJECTOR, (3, 2))):
        for dims in (None, operator.input_dims()):
            found = jaxeig.solve_product_state(given, dims)
            assert abs(np.vdot(product(found.vectors), STATE)) == pytest.approx(1)
    found = jaxeig.solve_product_state(info.SparsePauliOp(["XX", "YY", "ZZ"]), which="smallest")
    assert found.value == pytest.approx(-1) and found.certified
    with pytest.raises(ValueError, match="past the limit"):
        jaxeig.solve_product_state(info.SparsePauliOp("Z" * 30))


def test_states_and_operators_of_qutip():
    qutip = need("qutip")
    state = qutip.tensor(qutip.Qobj(QUBIT), qutip.Qobj(QUTRIT))
    for given, dims in (state, None), (state, state.dims[0]), (state.dag(), None):
        fit = jaxeig.rank_one(given, dims=dims)
        assert abs(np.vdot(product(fit.factors), STATE)) == pytest.approx(1)
    assert jaxeig.spectral_norm(qutip.w_state(3)) ** 2 == pytest.approx(4 / 9)
    assert jaxeig.solve_product_state(state.proj()).value == pytest.approx(1)
    with pytest.warns(UserWarning, match="cuts across"):
        jaxeig.rank_one(state, dims=(3, 2))
    with pytest.raises(TypeError, match="use jaxeig.rank_one"):
        jaxeig.solve_product_state(state)
    with pytest.raises(TypeError, match="use jaxeig.solve_product_state"):
        jaxeig.rank_one(state.proj(), dims=(2, 3))
    with pytest.raises(TypeError, match="'super'"):
        jaxeig.solve_product_state(qutip.spre(state.proj()))


def test_the_tensors_of_pymatgen_and_elasticipy():
    pymatgen, elasticipy = (
        need("pymatgen.analysis.elasticity"),
        need("elasticipy.tensors.elasticity"),
    )
    matrix = np.diag([47.0, 47, 47, 75.4, 75.4, 75.4])
    matrix[:3, :3] += 121.4
    theirs, other = pymatgen.ElasticTensor.from_voigt(matrix), elasticipy.StiffnessTensor(matrix)
    young = float(other.Young_modulus.eval([1, 1, 1]))
    for given in (theirs, theirs.compliance_tensor, other, other.inv()):
        found = jaxeig.elastic_extremes(given)
        assert [found.shear.min.value, found.young.max.value] == pytest.approx([23.5, young])
    with pytest.raises(ValueError, match="says that it is a stiffness"):
        jaxeig.elastic_extremes(theirs, kind="compliance")
