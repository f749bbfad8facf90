"""Refusing a noise level that the data cannot hold, and a result that has diverged."""

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.deferred import if_any
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, flat, has_concrete_values

# Among so many noisy readings, the range is less than the deviation of the noise in one draw of ten million. Among
# fewer, only a range that is smaller by the factor counts.
_ENOUGH_READINGS, _AMONG_FEW = 20, 100
#: A result this many times as large as its data has diverged.
DIVERGED = 1e3


def refuse_excess_noise(sigma: Scalar, data: Observation) -> None:
    """Noise widens the range of the readings beyond its own level. A higher ``sigma`` is in other units."""
    if not has_concrete_values(data.values):
        return
    low, high = (end.detach() for end in data.extremes())
    sigma = torch.ones_like(low) * sigma
    least = torch.where(data.observed >= _ENOUGH_READINGS, sigma, sigma / _AMONG_FEW)
    varies = high > low
    excess = varies & (least > high - low)
    # Clipping can flatten some samples of a batch, such as white ones. Those pass unless sigma exceeds their level too.
    refused = excess & ((least > high.maximum(-low)) | (excess == varies).all())

    def raise_error() -> None:
        i = int(refused.nonzero()[0])
        raise checks.OptionError(
            f"sigma={float(sigma[i].detach()):.3g} is above the whole range of sample {i}, which is from "
            f"{float(low[i]):.6g} to {float(high[i]):.6g}. Give sigma in the data's units, or leave it to be estimated."
        )

    if_any(refused, raise_error)


def refuse_divergence(name: str, value: Tensor, size: Scalar, *, may_wait: bool) -> None:
    """Refuse NaN, and values far beyond the ``size`` of each sample. On a GPU this waits, so it needs ``may_wait``."""
    if not (has_concrete_values(value) and (value.is_cpu or may_wait)) or not value.numel():
        return
    rows = flat(value.detach())
    least, greatest = (rows.abs() if rows.is_complex() else rows).aminmax(dim=1)
    reached = greatest.maximum(-least)
    diverged = ~(reached.isfinite() & (reached <= DIVERGED * size))

    def raise_error() -> None:
        i = int(diverged.nonzero()[0])
        raise checks.DivergenceError(
            f"{name} diverged on sample {i}: its result is NaN, or over {DIVERGED:.0f} times as large as the data. "
            "Lower the steps. If you wrote a term or an operator, check its prox, its adjoint and its norm_bound."
        )

    if_any(diverged, raise_error)
