"""Storages: how each contracts and converts itself."""

from jaxeig.tensors import algebra  # noqa: F401  (any tensor's operators can make a sum)
