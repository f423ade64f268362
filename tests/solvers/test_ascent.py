import jax
import numpy as np
import pytest

import jaxeig
from jaxeig import Status, gallery
from jaxeig._support import noise
from jaxeig.solvers import newton
from jaxeig.tensors import ops


def test_many_starts_find_the_published_maximum():
    solution = jaxeig.solve(
        gallery.example("kofidis-regalia"), solver=jaxeig.Ascent(), certify=False
    )
    assert solution.value == pytest.approx(0.8893220, abs=1e-6) and solution.converged


def test_running_out_of_steps_is_reported():
    tensor, start = gallery.example("kofidis-regalia"), np.array([1.0, 0.0, 1.0])
    short, long = (
        jaxeig.solve(
            tensor, solver=jaxeig.Ascent(0, max_steps=steps, polish=False), x0=start, certify=False
        )
        for steps in (2, 200)
    )
    assert short.status == Status.MAX_STEPS and not short.converged and short.num_steps == 2
    assert long.converged and long.value == pytest.approx(0.8168813, abs=1e-6)
    assert short.value < long.value


@pytest.mark.parametrize(
    "options, error",
    [
        (dict(num_starts=-1), ValueError),
        (dict(num_starts=2.5), TypeError),
        (dict(tol=np.nan), ValueError),
        (dict(max_steps=[1, 2]), ValueError),
        (dict(optimizer="adam"), TypeError),
    ],
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        jaxeig.Ascent(**options)


def test_newton_reaches_rounding_from_anywhere_and_never_descends():
    tensor = ops.ready(jaxeig.Packed.from_dense(np.random.default_rng(0).normal(size=(5,) * 4)))
    starts = np.random.default_rng(1).normal(size=(200, 5))
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    pairs = jax.jit(jax.vmap(lambda x: newton.polish(tensor, x)))(starts)
    assert pairs.residual.max() < 1e-13 and pairs.converged.all()
    assert (pairs.value >= np.einsum("ijkl,si,sj,sk,sl->s", tensor.to_dense(), *[starts] * 4)).all()


def test_the_starts_of_the_race_are_isotropic_and_independent():
    laps = [noise.normal(noise.seed_of(None), lap, 8, 4096, float) for lap in (0, 5, 10)]
    np.testing.assert_allclose(np.corrcoef(np.concatenate(laps)), np.eye(24), atol=0.07)
    assert abs(np.mean(laps)) < 0.02 * np.std(laps)
