"""Terms whose ``prox`` is a projection. Their value is zero inside the set and inf outside."""

from torchtc.constraints.agreement import Exact, GaussianBall, LaplaceBall
from torchtc.constraints.base import Constraint
from torchtc.constraints.box import Box
from torchtc.constraints.tubal import TubalNuclearBall

__all__ = ["Box", "Constraint", "Exact", "GaussianBall", "LaplaceBall", "TubalNuclearBall"]
