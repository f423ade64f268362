import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxeig
from jaxeig.tensors.kernels import monomials

DIPY_BASES = ["descoteaux07", "descoteaux07-legacy", "tournier07", "tournier07-legacy"]
KURTOSIS = "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"

# From `to_s2grid` of e3nn-jax 0.21.0, for the coefficients sin(k² + 1), k = 0, 1, ….
E3NN_POINTS = [
    [0.15076148607006137, -0.9558239495713978, 0.25233222494101026],
    [0.7619643551850636, -0.5597708310739475, -0.3256791950772913],
    [-0.7790169821771575, -0.08477501304173529, 0.6212453127737608],
    [-0.2204507569414791, 0.5597708310739475, -0.798785378210387],
    [-0.27028576482637434, 0.9558239495713978, -0.11552568008004012],
]
E3NN_VALUES = {
    3: [0.6216149793665, 4.1621649533535, 2.3425711192125, 1.5783584056268, -3.359631500087],
    16: [-2.7940187606116, 0.4951951308237, 5.1631703134306, -8.667934270153, -24.0938599558917],
    "4e": [-3.6167321675266, 3.8924280602173, -2.9243082253307, 0.3910389784113, -1.4761781555422],
}


def heights(tensor, points):
    """The polynomial at the rows of `points`, from its entries, in its own precision."""
    if isinstance(tensor, jaxeig.Polynomial):
        parts = (heights(term, points) for term in tensor.terms)
        return sum(parts, np.asarray(tensor.constant)[..., None])
    indices = monomials.tuples(3, tensor.order)
    table = np.asarray(points)[:, indices].prod(axis=-1) * monomials.orderings(indices)
    return np.asarray(tensor.entries) @ table.T.astype(tensor.dtype)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("basis", DIPY_BASES)
@pytest.mark.parametrize(("degree", "full"), [(0, False), (16, False), (1, True), (16, True)])
def test_every_harmonic_agrees_with_dipy(basis, degree, full):
    shm = pytest.importorskip("dipy.reconst.shm")
    points = np.random.default_rng(0).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    angles = np.arccos(points[:, 2]), np.arctan2(points[:, 1], points[:, 0])
    evaluate = shm.sph_harm_lookup[basis.removesuffix("-legacy")]
    expected = evaluate(degree, *angles, full_basis=full, legacy="legacy" in basis)[0].T
    for dtype, tolerance in ((np.float64, 1e-10), (np.float32, 1e-4)):
        tensor = jaxeig.from_harmonics(np.eye(len(expected), dtype=dtype), basis, full)
        assert tensor.dtype == dtype and isinstance(tensor, jaxeig.Polynomial) == full
        np.testing.assert_allclose(heights(tensor, points), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("degree", [3, 16])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_values_agree_with_e3nn(degree, dtype, tolerance):
    coefficients = np.sin(np.arange((degree + 1) ** 2) ** 2 + 1.0).astype(dtype)
    found = heights(jaxeig.from_harmonics(coefficients, "e3nn"), E3NN_POINTS)
    np.testing.assert_allclose(found, E3NN_VALUES[degree], rtol=0, atol=tolerance)


def irreps_array(copies, degree):
    irreps = [(copies, types.SimpleNamespace(l=degree))]
    return types.SimpleNamespace(irreps=irreps, array=np.sin(np.arange(9) ** 2 + 1.0))


def test_irreps_say_which_degrees_are_there():
    found = heights(jaxeig.from_harmonics(irreps_array(1, 4), "e3nn"), E3NN_POINTS)
    np.testing.assert_allclose(found, E3NN_VALUES["4e"], rtol=0, atol=1e-10)


def test_a_constant_keeps_its_value():
    np.testing.assert_allclose(heights(jaxeig.from_harmonics([3.0], "e3nn"), E3NN_POINTS), 3)


def test_the_gradient_is_the_basis_itself():
    def at_pole(coefficients):
        return jaxeig.from_harmonics(coefficients, "tournier07", True)(jnp.array([0.0, 0, 1]))

    zonal = [
        np.sqrt((2 * n + 1) / (4 * np.pi)) * (m == 0) for n in range(3) for m in range(-n, n + 1)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(at_pole))(np.ones(9)), zonal, atol=1e-14)


@pytest.mark.parametrize(
    ("coefficients", "basis", "message"),
    [
        (np.ones(15), "dipy", "use 'descoteaux07', "),
        (np.ones(16), "tournier07", "pass full=True"),
        (np.ones(15), "e3nn", "fits even degrees alone"),
        (np.ones((45, 7)), "tournier07", "1, 6, 15, 28, 45, 66, 91, 120, 153; put"),
        (1.0, "tournier07", "last axis"),
        (np.ones(190), "tournier07", "degree 18, and the limit is 16"),
        (irreps_array(3, 1), "e3nn", "not one signal"),
        (irreps_array(1, 4), "tournier07", "is in the basis 'e3nn'"),
    ],
)
def test_bad_coefficients_are_explained(coefficients, basis, message):
    with pytest.raises(ValueError, match=message):
        jaxeig.from_harmonics(coefficients, basis)


@given(st.permutations(KURTOSIS.split()), st.booleans())
def test_each_component_lands_where_its_name_says(names, digits):
    values = np.arange(30.0).reshape(2, 15)
    written = [name[::-1].translate(str.maketrans("xyz", "123")) for name in names]
    dense = np.asarray(
        jaxeig.Packed.from_components(values, written if digits else names).to_dense()
    )
    found = [dense[(..., *map("xyz".index, name))] for name in names]
    np.testing.assert_array_equal(np.transpose(found), values)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("xx xy yx", "'xy' and 'yx' are the same entry"),
        ("xx yy zz", r"'xy' is not named \(3 missing"),
        ("xx xy yyy", "differ in length"),
        ("00 01 11", "digits from 1"),
        ("x y", "there are 2 names"),
    ],
)
def test_bad_names_are_explained(names, message):
    with pytest.raises(ValueError, match=message):
        jaxeig.Packed.from_components(np.ones(3), names)
