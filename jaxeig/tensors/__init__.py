"""The storages, and what can be asked of any of them."""

from jaxeig.tensors import algebra  # noqa: F401  (any tensor's operators can make a sum)
