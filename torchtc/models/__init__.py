"""Published methods, each a module with its terms, solver and defaults."""

from torchtc.models.base import Model
from torchtc.models.lrtv import LRTV
from torchtc.models.registry import register
from torchtc.models.tv import TV
from torchtc.models.variational import Variational

__all__ = ["LRTV", "TV", "Model", "Variational", "register"]
