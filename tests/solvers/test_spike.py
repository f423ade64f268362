import numpy as np
import pytest

import jaxeig

N = 175


@pytest.fixture(scope="module")
def noise():
    return np.asarray(jaxeig.symmetrize(np.random.default_rng(0).normal(size=(N, N, N))))


def directions(cosine):
    u, v = np.linalg.qr(np.random.default_rng(1).normal(size=(N, 2)))[0].T
    return u, cosine * u + np.sqrt(1 - cosine**2) * v


def cube(x):
    return np.einsum("i,j,k->ijk", x, x, x)


def climb(array, x):
    for _ in range(200):
        x = array @ x @ x
        x /= np.linalg.norm(x)
    return array @ x @ x @ x


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lone_spike_needs_no_race(noise, sign):
    u, _ = directions(0)
    array = noise + sign * 80 * cube(u)
    solution = jaxeig.solve(array)
    assert solution.value == pytest.approx(climb(array, u), rel=1e-12)
    assert solution.num_steps < 10 and solution.bound >= solution.value


@pytest.mark.parametrize("cosine", [0, 0.2, 0.35, -0.5])
@pytest.mark.parametrize("heights", [(80, 83), (300, 297)])
def test_the_higher_of_two_spikes_wins(noise, cosine, heights):
    u, v = directions(cosine)
    array = noise + heights[0] * cube(u) + heights[1] * cube(v)
    best = max(climb(array, u), climb(array, v))
    assert jaxeig.solve(array).value == pytest.approx(best, rel=1e-12)


def test_a_spike_that_the_noise_does_not_reach_is_not_overlooked(noise):
    """Its slice is the weakest of all, and the lower spike is the only outlier above the band."""
    u, v = directions(0)
    array, away = noise, np.eye(N) - np.outer(v, v)
    for _ in range(3):
        array = np.tensordot(array, away, (0, 0))
    array = array + 55 * cube(u) + 60 * cube(v)
    assert climb(array, u) < 59
    assert jaxeig.solve(array).value == pytest.approx(60, rel=1e-12)
