import numpy as np
import optax
import pytest

import jaxeig

OPTIMIZERS = {"sgd": optax.sgd(0.05), "adam": optax.adam(0.05), "lbfgs": optax.lbfgs()}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_an_optimiser_climbs_without_help_from_newton(name, dtype):
    solver = jaxeig.Ascent(16, optimizer=OPTIMIZERS[name], polish=False, max_steps=2000)
    tensor = jaxeig.gallery.example("kofidis-regalia").astype(dtype)
    solution = jaxeig.solve(tensor, solver=solver, certify=False)
    assert solution.value == pytest.approx(0.8893220, abs=2e-6)
    assert solution.converged and solution.value.dtype == dtype
