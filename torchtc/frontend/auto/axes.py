"""What the data says about its axes."""

import torch
from torch import Tensor

from torchtc.core.layout import UNLABELLED, Layout
from torchtc.core.observation import Observation
from torchtc.frontend.auto.patterns import is_aliased
from torchtc.functional.batch import anywhere, grouped
from torchtc.models.preparation.noise import excerpt, roughness
from torchtc.models.preparation.variables import standardised, variable_modes

# An axis is smooth if neighbours differ by less than this share of what distant entries do.
_SMOOTH = 0.7
_ENOUGH_PAIRS = 30
# A shorter axis is too short to test, and counts as smooth.
_TESTABLE = 8
# A matrix with at most so many columns, and so many times as many rows, is a table of variables.
_NARROW, _ELONGATED = 64, 6
# With a smaller share observed, as in ratings, a column has too few entries to be scaled by itself.
_DENSE = 0.15


def described(data: Observation, *, scalable: bool) -> list[Layout]:
    """The layout of each sample in the user's units, with its variables and unordered modes found.

    Only what the user left open is changed. ``scalable`` says whether variables may each get their own scale.
    """
    layouts = [data.layout] * len(data.values)
    if UNLABELLED not in data.layout.letters:
        return layouts
    for variables, rows in grouped(variable_modes(data) if scalable else [None] * len(layouts)).items():
        layout = data.layout.relabelled([] if variables is None else [variables], "V")
        group = data.take(rows)._replace(layout=layout)
        even = [mode for mode in layout.modes(UNLABELLED + "C") if not (layout.positions and layout.positions[mode])]
        # Where no two readings are neighbours, only the order can link them, however weak it is.
        smooth = {m: (is_smooth(group, m) | is_aliased(group, [m])).tolist() for m in even if m in layout.smooth}
        for i, row in enumerate(rows):
            layouts[row] = layout.relabelled([mode for mode in smooth if not smooth[mode][i]], "X")
            if len(layout.long) <= 2:
                layouts[row] = _as_table(group.take([i]), layouts[row], even, "V" if scalable else "X")
    return layouts


def _as_table(data: Observation, found: Layout, open_modes: list[int], letter: str) -> Layout:
    """What was ``found`` for one series or matrix, with ``letter`` on its columns if they are variables."""
    layout, size = data.layout, data.layout.shape.__getitem__
    *short, long = sorted(layout.long, key=size) or [0]
    narrow = not short or is_narrow(size(long), size(short[0]))
    if narrow:
        # Even a weak order in the rows is worth trying, and the columns' covariance covers any order among them.
        found = found.relabelled([long], layout.letters[long])
    if not short or short[0] not in open_modes or "V" in layout.letters:
        return found
    ordered = short[0] in found.smooth
    if ordered and size(short[0]) >= _TESTABLE and narrow and in_missing_slices(data, short).any():
        return found  # only their order can fill a column with no reading
    dense = not ordered and size(long) >= 1.5 * size(short[0]) and float(data.weight.mean()) >= _DENSE
    return found.relabelled(short, letter) if narrow or dense else found


def is_narrow(rows: int, columns: int) -> bool:
    """Whether a matrix is so narrow that it is taken for a table of variables."""
    return columns <= _NARROW and rows >= _ELONGATED * columns


def is_smooth(data: Observation, mode: int) -> Tensor:
    """The samples in which neighbours along a mode are much more alike than distant entries."""
    size = data.layout.shape[mode]
    if size < _TESTABLE:
        return torch.ones_like(data.observed, dtype=torch.bool)
    scaled = standardised(excerpt(data, mode)).normalised(clearance=None)
    near = _variogram(scaled, mode, [1, 2, 3, 4], _ENOUGH_PAIRS)
    far = _variogram(scaled, mode, sorted({size // 4 + 1, size // 3 + 1, size // 2}), torch.inf)
    # Noise adds as much to near pairs as to far ones. A mode along which nothing changes is smooth too.
    noise = 0.0 if data.sigma is None else (2 * (data.sigma / scaled.scale) ** 2).minimum(near)
    margin = 3 * near * (2 / scaled.observed).sqrt()
    alike = near - noise < _SMOOTH * (far - noise) - margin
    return alike | (far - noise < 0.01 * scaled.deviation() ** 2) | (near + far).isnan()


def _variogram(data: Observation, mode: int, lags: list[int], enough: float) -> Tensor:
    """The mean squared difference at the first ``lags`` that have ``enough`` pairs; NaN if there are too few."""
    squares, pairs = roughness(data, mode, lags[0])
    for lag in lags[1:]:
        if (short := pairs < enough).any():
            more_squares, more_pairs = roughness(data, mode, lag)
            squares, pairs = squares + more_squares * short, pairs + more_pairs * short
    return torch.where(pairs >= _ENOUGH_PAIRS, squares / pairs, torch.nan)


def in_missing_slices(data: Observation, modes: list[int]) -> Tensor:
    """The entries that lie in a slice, along one of ``modes``, with nothing observed. The result broadcasts."""
    lost = data.mask.new_zeros([len(data.mask), *[1] * len(data.layout.shape)])
    for mode in modes:
        others = [dim for dim in range(1, data.mask.ndim) if dim != mode + 1]
        if not (seen := anywhere(data.mask, others)).all():
            lost = lost | ~seen
    return lost
