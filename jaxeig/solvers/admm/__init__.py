"""The ADMM of Yang and Li (2019), at rank one and above."""

from jaxeig.solvers.admm.records import ADMMHistory, ADMMState
from jaxeig.solvers.admm.solver import ADMM, check, maximise

__all__ = ["ADMM", "ADMMHistory", "ADMMState", "check", "maximise"]
