"""Pictures of any kind of data."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from torchtc.core.layout import Layout

_SIDE = 384
# Dark blue to yellow, for tables, where grey would hide small differences.
_HEAT = np.array([[20, 20, 70], [40, 110, 160], [90, 190, 130], [250, 235, 80]])
_GAP, _REPLACED = (255, 0, 200), (0, 190, 70)
# A table with up to so many columns is plotted: the first few, each where about a third is missing.
_MOST_SERIES, _SHOWN_SERIES, _SHOWN_ROWS = 64, 6, 1200
_OBSERVED, _FILLED, _BAND = (40, 110, 160), (220, 70, 30), (250, 205, 180)


def views(shape: tuple[int, ...], letters: str | None) -> list[tuple[Any, ...]]:
    """Indices of the planes worth showing: three frames or bands, the three cuts of a volume, or just one."""
    layout = Layout.of(letters, shape)
    colour = [mode for mode in layout.colour if shape[mode] == 3][:1] if len(layout.long) > 2 else []
    rest = [mode for mode in layout.long if mode not in (*layout.plane, *colour)]

    def index(plane: Any, place: float = 0.5) -> tuple[Any, ...]:
        def along(mode: int, size: int) -> Any:
            if mode in colour or mode in plane:
                return slice(None, None, 1 if mode in colour else -(-size // (4 * _SIDE)))
            return round((size - 1) * (place if mode in rest[:1] else 0.5))

        return tuple(along(mode, size) for mode, size in enumerate(shape))

    space = layout.modes("HWD")
    if len(space) == 3:
        return [index([m for m in space if m != cut]) for cut in reversed(space)]
    return [index(layout.plane, place) for place in ((0.5, 0.1, 0.9) if rest else (0.5,))]


def thumbnail(values: Any, letters: str | None, limits: tuple[float, float]) -> Any:
    """The first view as an RGB array."""
    return _rgb(np.asarray(values[views(values.shape, letters)[0]]), limits, heat=False)


def before_and_after(
    before: Any, observed: Any, after: Any, letters: str | None, *, table: bool, std: Any = None, replaced: Any = None
) -> Image.Image:
    """A row for each view: the input, with wholly missing pixels in magenta, beside the result and its ``std``.

    The readings that were ``replaced`` get a panel of their own. A series, or a few of them, is plotted instead, with
    a band around what was filled in.
    """
    shape, photograph = tuple(after.shape), after.dtype == np.uint8 and not table
    after = np.ma.filled(after.astype(float), np.nan) if np.ma.isMaskedArray(after) else after
    if len(shape) == 1 or (len(shape) == 2 and min(shape) <= (_MOST_SERIES if table else 4) and max(shape) > 4):
        return _series(*(None if a is None else np.asarray(a, float) for a in (observed, after, std, before, replaced)))
    rows = []
    for index in views(shape, letters):
        # Every axis is sliced, which arrays on disk need, and the single ones are dropped afterwards.
        block = tuple(i if isinstance(i, slice) else slice(i, i + 1) for i in index)
        dropped = tuple(axis for axis, i in enumerate(index) if not isinstance(i, slice))
        old, new, seen = (np.asarray(a[block]).squeeze(dropped) for a in (before, after, observed))
        limits = (0, 255) if photograph else _range(new)
        left, right = _rgb(np.where(seen, old, limits[0]), limits, table), _rgb(new, limits, table)
        left[~_colour_last(seen).any(2)] = right[np.isnan(_colour_last(new)).all(2)] = _GAP
        pictures = [left, right]
        if replaced is not None:
            pictures.append(right // 3)
            pictures[-1][_colour_last(np.asarray(replaced[block]).squeeze(dropped)).any(2)] = _REPLACED
        if std is not None:
            errors = _colour_last(np.asarray(std[block]).squeeze(dropped)).mean(2)
            pictures.append(_rgb(errors, (0, top := _range(errors)[1]), True))
        rows.append([_fitted(Image.fromarray(picture), stretch=table) for picture in pictures])
    titles = [
        "before",
        "after",
        *["replaced readings"] * (replaced is not None),
        *([] if std is None else [f"expected error, 0 to {top:.3g}"]),
    ]
    width, margin = max(row[0].width for row in rows), 16
    sheet = Image.new("RGB", (len(titles) * (width + 8) - 8, sum(row[0].height + 4 for row in rows) + margin), "white")
    for column, title in enumerate(titles):
        left_edge, top = column * (width + 8), margin
        ImageDraw.Draw(sheet).text((left_edge + 2, 2), title, "black")
        for row in rows:
            sheet.paste(row[column], (left_edge, top))
            top += row[column].height + 4
    return sheet


def _range(values: Any) -> tuple[float, float]:
    finite = values[np.isfinite(values)].astype(float)
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0, 1)
    return float(low), float(high)


def _colour_last(plane: Any) -> Any:
    plane = np.atleast_2d(plane)
    return plane[..., None] if plane.ndim == 2 else np.moveaxis(plane, 2 - plane.shape[::-1].index(3), 2)


def _rgb(plane: Any, limits: Any, heat: bool) -> Any:
    level = np.nan_to_num((_colour_last(plane).astype(float) - limits[0]) / (limits[1] - limits[0] or 1)).clip(0, 1)
    if heat and level.shape[2] == 1:
        level = np.dstack([np.interp(level[..., 0], np.linspace(0, 1, len(_HEAT)), c / 255) for c in _HEAT.T])
    return (255 * np.broadcast_to(level, (*level.shape[:2], 3))).round().astype(np.uint8)


def _fitted(image: Image.Image, *, stretch: bool) -> Image.Image:
    if stretch:
        return image.resize((_SIDE, _SIDE), Image.Resampling.NEAREST)
    zoom = max(1, _SIDE // max(image.size))
    return image.resize((image.width * zoom, image.height * zoom), Image.Resampling.NEAREST)


def _series(observed: Any, after: Any, std: Any, before: Any, replaced: Any) -> Image.Image:
    """A panel for each column: observed in blue, filled in red, and a band of two ``std`` either side.

    A green cross marks each replaced reading, or the edge of the panel beyond which it lies.
    """
    arrays = [np.zeros(after.shape) if a is None else a for a in (observed, after, std, before, replaced)]
    arrays = [a.reshape(len(a), -1) for a in arrays]
    arrays[1] = np.where(np.isinf(arrays[1]), np.nan, arrays[1])
    observed, after, std, before, replaced = (a.T if a.shape[0] < a.shape[1] else a for a in arrays)
    filled = (observed == 0) & np.isfinite(after)
    changed = filled | (replaced > 0)
    columns = np.sort(np.argsort(~changed.any(0), kind="stable")[:_SHOWN_SERIES])
    width, height, length = 3 * _SIDE, _SIDE // 3 + 30, min(_SHOWN_ROWS, len(after))
    sheet = Image.new("RGB", (width, height * len(columns)), "white")
    pen = ImageDraw.Draw(sheet)
    for panel, column in enumerate(columns):
        counts = np.append(0, changed[:, column].cumsum())
        fullest = -np.abs(counts[length:] - counts[:-length] - length // 3)
        best = np.flatnonzero(fullest == fullest.max())
        rows = slice(first := int(best[len(best) // 2]), first + length)
        value, half, new = after[rows, column], 2 * np.nan_to_num(std[rows, column]), filled[rows, column]
        low, high = (np.nanmin(value - half), np.nanmax(value + half)) if np.isfinite(value).any() else (0, 1)
        x, scale = np.linspace(4, width - 4, length), (height - 24) / (high - low or 1)
        y, half = height * (panel + 1) - 6 - (value - low) * scale, half * scale
        pen.text(
            (4, height * panel + 2),
            f"column {column}, rows {first} to {first + length - 1}: {low:.4g} to {high:.4g}",
            "black",
        )
        steps = [i for i in range(length - 1) if np.isfinite(y[i : i + 2]).all()]
        for i in (i for i in steps if half[i] or half[i + 1]):
            pen.polygon(
                [(x[j], y[j] + side * half[j]) for j, side in ((i, 1), (i + 1, 1), (i + 1, -1), (i, -1))], _BAND
            )
        for i in steps:
            pen.line((x[i], y[i], x[i + 1], y[i + 1]), _FILLED if new[i : i + 2].any() else _OBSERVED)
        for i in np.flatnonzero(replaced[rows, column]).tolist():
            was = height * (panel + 1) - 6 - (before[rows, column][i].clip(low, high) - low) * scale
            for slant in (-4, 4):
                pen.line((x[i] - 4, was - slant, x[i] + 4, was + slant), _REPLACED, 2)
    return sheet
