"""Input past a limit is refused before any work, in a message that can be read."""

import io

import numpy as np
import pytest

import jaxeig
from jaxeig.formats import voigt

FORM = np.ones((5,) * 4)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxeig.local_maxima(FORM, 10**7),
        lambda: jaxeig.local_maxima(np.eye(3), 10**7),
        lambda: jaxeig.local_maxima(FORM, 3, num_starts=10**10),
        lambda: jaxeig.Ascent(10**10),
        lambda: jaxeig.copositivity(FORM, num_starts=10**10),
        lambda: jaxeig.CP([1.0], [[1.0, 0.0]], 10**6),
        lambda: jaxeig.Hankel([1.0], 10**6),
        lambda: jaxeig.Packed([1.0], 10**6),
        lambda: jaxeig.moment(np.eye(2), 10**6),
        lambda: jaxeig.cumulant(np.eye(2), 10**6),
        lambda: jaxeig.solve_product_state(np.eye(4), (2,) * 100),
        lambda: jaxeig.solve_product_state(np.eye(4), (2, 2) + (1,) * 40),
        lambda: jaxeig.solve_product_state(np.eye(4), (2, 2) + (1,) * 98),
        lambda: jaxeig.solve_product_state(np.eye(4), (2,) * 100_000),
        lambda: jaxeig.rank_one(np.ones(1), dims=(1,) * 100),
        lambda: jaxeig.rank_one(np.ones(4), dims=(2,) * 100_000),
        lambda: voigt.read(io.StringIO("[" * 10**6)),
        lambda: voigt.read(io.StringIO("[\n" * 10**6)),
        lambda: voigt.read(io.StringIO("[" * 10**4)),
        lambda: voigt.read(io.StringIO("stiffness\n" + "[" * 10**6)),
    ],
)
def test_oversize_input(call):
    with pytest.raises(ValueError, match="past the limit") as caught:
        call()
    assert len(str(caught.value)) < 250
