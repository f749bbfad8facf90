"""Iterations that share one loop, with steps, stopping and status per sample."""

from torchtc.solvers.admm import ADMM
from torchtc.solvers.base import Solver
from torchtc.solvers.primal_dual import PrimalDual

__all__ = ["ADMM", "PrimalDual", "Solver"]
