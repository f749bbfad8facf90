"""Low rank in small blocks, as in dynamic MRI (Trzasko and Manduca, 2011)."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, svt_for
from torchtc.functional.batch import Scalar
from torchtc.functional.differences import padded
from torchtc.functional.thresholding import shrink, singular_values, svt_option
from torchtc.functional.unfolding import dimension
from torchtc.regularizers.base import Regularizer
from torchtc.signatures import in_working_dtype, term_value, typed

# At each iteration the grid moves along each axis by one of these shares of a block. They are near numbers that no
# fraction with a small denominator fits (Roberts, 2018), so the grids soon cover all places evenly.
_MOVES, _WHOLE = (773, 583, 411, 229), 1024


class LocallyLowRank(Regularizer):
    """``weight`` times the sum of the nuclear norms of blocks, each unfolded along ``mode``.

    A block spans the whole of that mode, and ``block`` entries of each other one. Those at a border may be smaller.

    Args:
        weight: The weight of the term.
        block: The side of a block.
        mode: The mode of the frames, or of the bands.
        shift: A solver moves the grid of blocks at every iteration, which hides their edges. It then never quite
            settles, so run it with ``tol=0``. The value and ``prox`` are those of the grid that starts in the corner.
        svt: As for ``NuclearNorm``.

    Example:
        >>> LocallyLowRank(block=2)(torch.ones(1, 2, 4))
        tensor([4.])
    """

    @typed
    def __init__(self, weight: Scalar = 1.0, block: int = 8, mode: int = 0, *, shift: bool = True, svt: str = "auto"):
        super().__init__(weight)
        self.block, self.mode = checks.integer("block", block), mode
        self.shift, self.svt = checks.choice("shift", shift, (True, False)), svt_option(svt)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return self.weight_for(x) * singular_values(self._blocks(x, None)[0]).sum((1, 2))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return self._shrunk(x, step, data, None)

    def splits(self, data: Observation) -> list[Split]:
        def shifted(x: Tensor, step: Scalar, iteration: int, rest: Tensor | None) -> Tensor:
            if iteration < 0:
                raise checks.UnsupportedError(
                    'Shifting blocks have no fixed point. Use gradient="checkpoint", or LocallyLowRank(shift=False).'
                )
            return self._shrunk(x, step, data, iteration)

        splits = super().splits(data)
        return [split._replace(prox=shifted, is_stand_in=True) for split in splits] if self.shift else splits

    def _shrunk(self, x: Tensor, step: Scalar, data: Observation | None, iteration: int | None) -> Tensor:
        matrices, restore = self._blocks(x, iteration)
        return restore(shrink(matrices, self.threshold(step, x), svt_for(self.svt, data)))

    def _blocks(self, x: Tensor, iteration: int | None) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The matrices ``(B, blocks, rows, columns)``, and the way back. Zeros fill up the blocks at the borders."""
        dim = dimension(self.mode, x.ndim)
        x = x.movedim(dim, 1)
        sizes, shifts, shape = x.shape[2:], [], list(x.shape[:2])
        for axis, size in enumerate(sizes):
            side = min(size, self.block)
            moves = iteration is not None and side < size
            # One more block leaves room for any shift, so that all iterations have the same shapes.
            count = -(-size // side) + moves
            shift = 0
            if moves and iteration is not None:
                shift = iteration * _MOVES[axis % len(_MOVES)] % _WHOLE * side // _WHOLE
            x = padded(x, axis + 2, shift, count * side - size - shift)
            shifts.append(shift)
            shape += [count, side]
        grid, within = list(range(2, len(shape), 2)), list(range(3, len(shape), 2))
        order = [0, *grid, 1, *within]
        blocks = x.reshape(shape).permute(order)

        def restore(matrices: Tensor) -> Tensor:
            whole = matrices.reshape(blocks.shape).permute([order.index(d) for d in range(len(order))]).reshape(x.shape)
            for axis, (shift, size) in enumerate(zip(shifts, sizes, strict=True)):
                whole = whole.narrow(axis + 2, shift, size)
            return whole.movedim(1, dim).contiguous()

        return blocks.reshape(shape[0], _product(shape, grid), shape[1], _product(shape, within)), restore

    def _slope(self, data: Observation) -> Scalar:
        dim, shape = dimension(self.mode, data.values.ndim), data.values.shape
        columns = math.prod([min(size, self.block) for d, size in enumerate(shape) if d not in (0, dim)])
        return self.weight_for(data.values) * float(max(shape[dim], columns) ** -0.5)


def _product(shape: Sequence[int], dims: Sequence[int]) -> int:
    return math.prod([shape[dim] for dim in dims])
