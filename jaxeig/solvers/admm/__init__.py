"""The ADMM of Yang and Li (2019)."""

from jaxeig.solvers.admm.solver import ADMM, ADMMHistory, ADMMState, maximise

__all__ = ["ADMM", "ADMMHistory", "ADMMState", "maximise"]
