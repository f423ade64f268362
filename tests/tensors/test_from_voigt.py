import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxeig

PAIRS = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]


def stiffness(seed):
    root = np.random.default_rng(seed).normal(size=(6, 6))
    return root @ root.T + np.eye(6)


def listed(matrix, shear):
    return np.array([matrix[i, j] * (1 if i == j else shear) for i, j in PAIRS])


@given(st.integers(0, 1000))
def test_each_tensor_states_the_same_law_as_its_matrix(seed):
    C, rng = stiffness(seed), np.random.default_rng(seed)
    strain, e = stiffness(seed + 1)[:3, :3], rng.normal(size=(3, 6))
    stress = np.tensordot(jaxeig.from_voigt(C, "stiffness"), strain)
    np.testing.assert_allclose(listed(stress, 1), C @ listed(strain, 2), atol=1e-10)
    S = np.linalg.inv(C)
    np.testing.assert_allclose(np.tensordot(jaxeig.from_voigt(S, "compliance"), stress), strain)
    for kind, matrix, field in (("e", e, strain), ("d", e @ S, stress)):
        charge = np.tensordot(jaxeig.from_voigt(matrix, kind), field)
        np.testing.assert_allclose(charge, e @ listed(strain, 2), atol=1e-10)


@pytest.mark.parametrize("C", [stiffness(0), np.diag(np.arange(1.0, 7))])
def test_one_triangle_is_mirrored(C):
    whole, blank = jaxeig.from_voigt(C, "stiffness"), np.tril(np.full((6, 6), np.nan), -1)
    rows = [list(C[i, i:]) for i in range(6)], [C[i, : i + 1] for i in range(6)]
    for triangle in (np.triu(C), np.tril(C), C + blank, C + blank.T, *rows):
        np.testing.assert_array_equal(jaxeig.from_voigt(triangle, "stiffness"), whole)


def test_triangles_that_disagree_are_refused_or_under_jit_spoil_only_themselves():
    batch = np.stack([stiffness(0), np.triu(stiffness(0)), stiffness(0)]).astype(np.float32)
    batch[2, 3, 1] += 1
    with pytest.raises(ValueError, match=r"at \[2\] is neither symmetric.*entry 24 .* entry 42"):
        jaxeig.from_voigt(batch, "stiffness")
    tensors = jax.jit(lambda C: jaxeig.from_voigt(C, "stiffness"))(batch)
    assert tensors.dtype == np.float32 and np.isnan(tensors[2]).all()
    np.testing.assert_array_equal(tensors[0], tensors[1])


def test_the_gradient_stays_in_the_triangle_that_was_given():
    gradient = jax.grad(lambda C: jnp.sum(jaxeig.from_voigt(C, "compliance")))
    np.testing.assert_allclose(gradient(stiffness(0)), np.ones((6, 6)))
    np.testing.assert_allclose(gradient(np.triu(stiffness(0))), np.triu(2 - np.eye(6)))
    with pytest.raises(ValueError, match="neither symmetric"):
        gradient(stiffness(0) + np.eye(6, k=1))


@pytest.mark.parametrize(
    ("matrix", "kind", "message"),
    [
        (np.eye(6), "elastic", "use 'stiffness', 'compliance', 'e' or 'd'"),
        (np.eye(6), "d", r"not \(..., 3, 6\)"),
        (np.ones((6, 3)), "e", "transpose it"),
        (np.ones((3, 3, 3, 3)), "stiffness", "pass the Voigt matrix"),
        ([[1, 2], [3]], "stiffness", "a triangle has"),
    ],
)
def test_bad_input_is_explained(matrix, kind, message):
    with pytest.raises(ValueError, match=message):
        jaxeig.from_voigt(matrix, kind)
