"""A nuclear norm whose threshold is a learned function of the singular value."""

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, per_sample
from torchtc.functional.thresholding import weighted_svt
from torchtc.functional.unfolding import fold, unfold
from torchtc.regularizers.nuclear import NuclearNorm
from torchtc.signatures import in_working_dtype, typed

# The knots span singular values up to e to this power, in units of the plain threshold.
_SPAN = 6.0


class LearnedNuclearNorm(NuclearNorm):
    """Lowers each singular value s of one unfolding by τ·f(s/τ), where τ is ``step * weight``. It has no value.

    log f is a smooth curve through ``knots`` parameters. They start at zero, where this is :class:`NuclearNorm`.

    Example:
        >>> shrunk = LearnedNuclearNorm().prox(3 * torch.eye(2)[None])
        >>> shrunk[0].diagonal().detach().round(decimals=4)
        tensor([2., 2.])
    """

    @typed
    def __init__(self, weight: Scalar = 1.0, mode: int = 0, knots: int = 8):
        super().__init__(weight, mode)
        self.knots = checks.integer("knots", knots, 2)
        self.curve = nn.Parameter(torch.zeros(self.knots))

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        raise checks.OptionError("A learned threshold has a prox but no value. Call its prox, or hand it to a solver.")

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        def thresholds(s: Tensor) -> Tensor:
            plain, count = per_sample(self.threshold(step, x), s), len(self.curve)
            place = (s / (plain + 1e-12)).log1p() * ((count - 1) / _SPAN)
            shares = (-((place[..., None] - torch.arange(count, device=s.device)) ** 2)).softmax(-1)
            return plain * (shares @ self.curve.to(s.dtype)).exp()

        return fold(weighted_svt(unfold(x, self.mode), thresholds), self.mode, x.shape)
