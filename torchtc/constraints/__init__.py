"""Terms whose ``prox`` is a projection. Their value is zero inside the set and inf outside."""

from torchtc.constraints.agreement import GaussianBall, LaplaceBall
from torchtc.constraints.box import Box
from torchtc.constraints.monotone import Monotone
from torchtc.constraints.tubal import TubalNuclearBall
from torchtc.core.terms import Constraint, Exact

__all__ = ["Box", "Constraint", "Exact", "GaussianBall", "LaplaceBall", "Monotone", "TubalNuclearBall"]
