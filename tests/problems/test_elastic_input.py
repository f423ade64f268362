"""Each notation and kind of an elastic matrix, in space and in a plane, against NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeig

COPPER = np.diag([47.0, 47, 47, 75.4, 75.4, 75.4])
COPPER[:3, :3] += 121.4
PLANES = np.array(
    [
        [[88.64, 23.71, 0], [23.71, 149.21, 0], [0, 0, 24.5]],
        [[352.0, 62, 0], [62, 352, 0], [0, 0, 145]],  # isotropic, as graphene is
        [[90.0, -20, 14], [-20, 40, -9], [14, -9, 31]],
        [[1.0, 2, 0], [2, 1, 0], [0, 0, 1]],  # unstable
    ]
)


def written_as(stiffness, notation, kind):
    roots = np.sqrt([1, 1, 2] if stiffness.shape[-1] == 3 else [1, 1, 1, 2, 2, 2])
    matrix = stiffness * np.outer(roots, roots) if notation == "mandel" else stiffness
    return np.linalg.inv(matrix) if kind == "compliance" else matrix


def in_plane(stiffness, c, s):
    """The four properties along (c, s), from the stress of each load in Voigt's notation."""
    along, across = np.array([c * c, s * s, c * s]), np.array([s * s, c * c, -c * s])
    shear, pressure = np.array([-2 * c * s, 2 * c * s, c * c - s * s]), along + across

    def work(u, v):
        return np.sum(u * (np.linalg.inv(stiffness) @ v), axis=0)

    young = 1 / work(along, along)
    return young, 1 / work(shear, shear), -work(along, across) * young, work(along, pressure)


@pytest.mark.parametrize(
    ("notation", "kind", "dtype"),
    [
        ("voigt", "stiffness", np.float32),
        pytest.param("mandel", "stiffness", np.float64, marks=pytest.mark.slow),
        pytest.param("voigt", "compliance", np.float64, marks=pytest.mark.slow),
    ],
)
def test_a_plane_against_a_fine_circle(notation, kind, dtype):
    given = written_as(PLANES, notation, kind).astype(dtype)
    found = jax.device_get(jaxeig.elastic_extremes(given, notation, kind))
    angles, close = np.linspace(0, np.pi, 100_001), 1e-4 if dtype == np.float32 else 1e-7
    for m, stiffness in enumerate(PLANES[:3]):
        sampled = in_plane(stiffness, np.cos(angles), np.sin(angles))
        for k, (pair, values) in enumerate(zip(found, sampled, strict=True)):
            assert pair.min.bound[m] <= values.min() and values.max() <= pair.max.bound[m]
            for extreme, best in zip(pair, (values.min(), values.max()), strict=True):
                reached = in_plane(stiffness, *extreme.vectors[0][m])[k]
                assert [extreme.value[m], reached] == pytest.approx([best, best], rel=close)
                assert extreme.certified[m] and extreme.value.dtype == dtype
    assert found.young.min.status[3] == jaxeig.Status.NOT_DEFINITE


@pytest.mark.slow
def test_the_gradient_in_a_plane():
    def least(stiffness):
        return jaxeig.elastic_extremes((stiffness + stiffness.T) / 2).young.min.value

    change, angles = PLANES[0] / 1e6, np.linspace(0, np.pi, 400_001)
    up, down = (
        in_plane(PLANES[2] + sign * change, np.cos(angles), np.sin(angles))[0].min()
        for sign in (1, -1)
    )
    slope = np.sum(jax.jit(jax.grad(least))(PLANES[2]) * change)
    assert slope == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.slow
def test_a_compliance_in_mandels_notation():
    found = jaxeig.elastic_extremes(
        written_as(COPPER, "mandel", "compliance"), notation="mandel", kind="compliance"
    )
    # For a cubic crystal the shear modulus lies between (C11 − C12)/2 and C44.
    assert [found.shear.min.value, found.shear.max.value] == pytest.approx([23.5, 75.4])
    assert found.compressibility.max.value == pytest.approx(1 / (168.4 + 2 * 121.4))
    assert all(extreme.certified for pair in found for extreme in pair)


def test_the_labels_of_a_table_give_its_order():
    matrix = np.add.outer(np.arange(6.0), np.arange(6)) ** 2 + np.diag([1.0, 2, 3, 4, 5, 6])
    names = ["XX", "YY", "ZZ", "YZ", "ZX", "XY"]
    table, vasp = pd.DataFrame(matrix, names, names), ["XX", "YY", "ZZ", "XY", "YZ", "ZX"]
    moved = table.loc[vasp, vasp]
    for given in (moved, table[vasp], moved.reset_index(drop=True), moved * np.tri(6)):
        assert np.array_equal(*(jaxeig.from_voigt(x, "stiffness") for x in (given, matrix)))
    assert np.array_equal(
        jaxeig.from_voigt(table[vasp][:3], "e"), jaxeig.from_voigt(matrix[:3], "e")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((3, 3, 3, 3)),), "full tensor or a batch"),
        ((COPPER, "kelvin"), "notation='kelvin' is unknown"),
        ((COPPER, "voigt", "e"), "kind='e' is unknown"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxeig.elastic_extremes(*arguments)
