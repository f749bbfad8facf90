"""Pictures of any kind of data."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from torchtc.core.layout import Layout

_SIDE = 384
# Dark blue to yellow, for tables, where grey would hide small differences.
_HEAT = np.array([[20, 20, 70], [40, 110, 160], [90, 190, 130], [250, 235, 80]])
_GAP = (255, 0, 200)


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


def before_and_after(before: Any, observed: Any, after: Any, letters: str | None, *, table: bool) -> Image.Image:
    """A row for each view: the input, with wholly missing pixels in magenta, beside the result."""
    rows = []
    for index in views(tuple(after.shape), letters):
        # Every axis is sliced, which arrays on disk need, and the single ones are dropped afterwards.
        block = tuple(i if isinstance(i, slice) else slice(i, i + 1) for i in index)
        dropped = tuple(axis for axis, i in enumerate(index) if not isinstance(i, slice))
        old, new, seen = (np.asarray(a[block]).squeeze(dropped) for a in (before, after, observed))
        photograph = new.dtype == np.uint8 and not table
        limits = (0, 255) if photograph else tuple(np.percentile(new.astype(float), [0.2, 99.8]))
        if new.ndim < 2 or 1 in new.shape:
            rows.append([_plot(np.where(seen, old, np.nan).ravel(), limits), _plot(new.ravel(), limits)])
            continue
        left, right = _rgb(np.where(seen, old, limits[0]), limits, table), _rgb(new, limits, table)
        left[~_colour_last(seen).any(2)] = _GAP
        rows.append([_fitted(Image.fromarray(picture), stretch=table) for picture in (left, right)])
    width, margin = max(row[0].width for row in rows), 16
    sheet = Image.new("RGB", (2 * width + 8, sum(row[0].height + 4 for row in rows) + margin), "white")
    for column, title in enumerate(("before", "after")):
        left_edge, top = column * (width + 8), margin
        ImageDraw.Draw(sheet).text((left_edge + 2, 2), title, "black")
        for row in rows:
            sheet.paste(row[column], (left_edge, top))
            top += row[column].height + 4
    return sheet


def _colour_last(plane: Any) -> Any:
    plane = np.atleast_2d(plane)
    return plane[..., None] if plane.ndim == 2 else np.moveaxis(plane, 2 - plane.shape[::-1].index(3), 2)


def _rgb(plane: Any, limits: Any, heat: bool) -> Any:
    level = ((_colour_last(plane).astype(float) - limits[0]) / (limits[1] - limits[0] or 1)).clip(0, 1)
    if heat and level.shape[2] == 1:
        level = np.dstack([np.interp(level[..., 0], np.linspace(0, 1, len(_HEAT)), c / 255) for c in _HEAT.T])
    return (255 * np.broadcast_to(level, (*level.shape[:2], 3))).round().astype(np.uint8)


def _fitted(image: Image.Image, *, stretch: bool) -> Image.Image:
    if stretch:
        return image.resize((_SIDE, _SIDE), Image.Resampling.NEAREST)
    zoom = max(1, _SIDE // max(image.size))
    return image.resize((image.width * zoom, image.height * zoom), Image.Resampling.NEAREST)


def _plot(series: Any, limits: Any) -> Image.Image:
    image = Image.new("RGB", (_SIDE, _SIDE // 2), (245, 245, 245))
    heights = (0.95 - 0.9 * (series.astype(float) - limits[0]) / (limits[1] - limits[0] or 1)) * image.height
    for x, y in zip(np.linspace(3, _SIDE - 3, len(series)), heights, strict=True):
        if not np.isnan(y):
            ImageDraw.Draw(image).ellipse((x - 1.5, y - 1.5, x + 1.5, y + 1.5), (40, 110, 160))
    return image
