"""Iterations that share one loop, with steps, stopping and status per sample."""

from torchtc.solvers.admm import ADMM
from torchtc.solvers.base import Solver
from torchtc.solvers.double_proximal import DoubleProximalGradient
from torchtc.solvers.half_quadratic import HalfQuadratic
from torchtc.solvers.primal_dual import PrimalDual
from torchtc.solvers.proximal_gradient import ProximalGradient

__all__ = ["ADMM", "DoubleProximalGradient", "HalfQuadratic", "PrimalDual", "ProximalGradient", "Solver"]
