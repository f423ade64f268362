import os
from unittest import mock

import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)

# Compiling takes most of the tests' time, and is six times as quick without optimisation. Child
# processes (notebooks, docs, devices) do not inherit this. Setting XLA_FLAGS, even to nothing,
# turns it off. XLA aborts on a flag that it does not know, hence the test of the version.
if "XLA_FLAGS" not in os.environ:
    flags = "--xla_backend_optimization_level=0"
    if jax.__version__.startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    with mock.patch.dict(os.environ, XLA_FLAGS=flags):
        jax.jit(abs)(-1).block_until_ready()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
