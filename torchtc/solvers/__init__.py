"""Iterations that share one loop, with steps, stopping and status per sample."""

from torchtc.solvers.admm import ADMM
from torchtc.solvers.base import Solver
from torchtc.solvers.double_proximal import DoubleProximalGradient
from torchtc.solvers.primal_dual import PrimalDual

__all__ = ["ADMM", "DoubleProximalGradient", "PrimalDual", "Solver"]
