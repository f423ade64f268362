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


@pytest.mark.parametrize("heights", [(400, 0), (400, 404), (404, 400), (900, 400)])
def test_without_a_bound_a_glance_settles_only_a_lone_spike(noise, heights):
    u, v = directions(0.1)
    array = noise + heights[0] * cube(u) + heights[1] * cube(v)
    best = max(climb(array, u), climb(array, v))
    assert jaxeig.solve(array, certify=False).value == pytest.approx(best, rel=1e-12)


@pytest.mark.slow
def test_an_array_gets_the_bound_of_its_symmetric_part(noise):
    u, _ = directions(0)
    other = np.random.default_rng(2).normal(size=noise.shape)
    skew = 30 * (other - other.transpose(1, 2, 0))
    for height in (0, 400):
        array = noise + height * cube(u)
        plain, skewed = jaxeig.solve(array), jaxeig.solve(array + skew)
        assert skewed.bound == pytest.approx(float(plain.bound), rel=1e-2)
        assert skewed.bound >= plain.value and skewed.certified == plain.certified == (height > 0)


@pytest.mark.parametrize("scale", [1e-290, 1e-150, 1e200, 1e303])
def test_a_large_array_may_have_any_scale(noise, scale):
    u, _ = directions(0)
    array = noise + 400 * cube(u)
    solution = jaxeig.solve(scale * array)
    assert solution.value / scale == pytest.approx(climb(array, u), rel=1e-12)
    assert solution.certified


def test_one_bad_entry_of_a_large_array_is_reported(noise):
    for bad in (np.nan, np.inf):
        array = noise.copy()
        array[3, 1, 4] = bad
        assert jaxeig.solve(array).status == jaxeig.Status.NONFINITE
