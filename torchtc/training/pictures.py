"""Using a model that was trained on pictures for any data that holds pictures."""

from typing import Any

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.solution import Solution
from torchtc.solvers.completer import Completer

PICTURE = "CHW"


class OnPictures(Completer):
    """``model`` knows CHW pictures in [0, 1]. Any other axis of ``layout``, such as time, is taken as a batch."""

    def __init__(self, model: Completer, layout: str):
        super().__init__()
        self.model, self.layout = model, layout

    def solve(self, x: Tensor, mask: Tensor | None = None, **options: Any) -> Solution:
        layout = Layout.of(self.layout, x.shape[1:])
        if len(layout.plane) < 2 or mask is None:
            raise ValueError("A checkpoint completes pictures, but this data has only one axis.")
        dims = [mode + 1 for mode in (*layout.colour[:1], *layout.plane)]
        last, peak = list(range(-len(dims), 0)), 1 if x.is_floating_point() else torch.iinfo(x.dtype).max
        scaled = x.to(torch.promote_types(torch.float32, x.dtype if peak == 1 else torch.float32)) / peak
        moved = [t.movedim(dims, last) for t in (scaled, mask)]
        channels = x.shape[dims[0]] if layout.colour else 1
        if (region := options.get("region")) is not None:
            options["region"] = (
                region.to(x.device).expand_as(x).movedim(dims, last).reshape(-1, channels, *moved[0].shape[-2:])
            )
        solution = self.model.solve(*(t.reshape(-1, channels, *t.shape[-2:]) for t in moved), **options)
        converged, *most = (t.reshape(len(x), -1) for t in (solution.converged, solution.iterations, solution.residual))
        value = solution.value.reshape(moved[0].shape).movedim(last, dims) * peak
        unfilled = None if solution.unfilled is None else solution.unfilled.reshape(moved[0].shape).movedim(last, dims)
        return Solution(value, converged.all(1), most[0].amax(1), most[1].amax(1), solution.method, unfilled=unfilled)
