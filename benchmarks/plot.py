"""Quality against time on one task, with each method named at its point."""

import math
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from benchmarks.methods import PEERS

# The directions in which a name is tried, in eighths of a turn; and how far from its point, in points.
_DIRECTIONS, _DISTANCES = (0, 4, 2, 6, 1, 7, 3, 5), (6, 14, 24, 36)


def quality_against_time(points: list[tuple[str, float, float]], title: str) -> Figure:
    """From the name, the seconds and the PSNR of each method."""
    figure = Figure((9, 6), dpi=100)
    figure.subplots_adjust(0.07, 0.08, 0.98, 0.94)
    panel, renderer = figure.subplots(), FigureCanvasAgg(figure).get_renderer()
    for peer, label, style in ((False, "torchtc", "C0o"), (True, "other libraries", "C1s")):
        panel.plot(*zip(*(own[1:] for own in points if (own[0] in PEERS) == peer), strict=True), style, label=label)
    panel.set(xscale="log", xlabel="seconds on one thread", ylabel="PSNR, dB", title=title)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.margins(0.08)
    panel.autoscale_view()
    panel.grid(alpha=0.25)
    taken = [Bbox([centre, centre]).padded(4) for centre in panel.transData.transform([own[1:] for own in points])]
    taken.append(panel.legend(loc="lower right").get_window_extent(renderer))
    for name, *place in points:
        taken.append(_named(panel, renderer, name, place, taken))
    return figure


def _named(panel: Any, renderer: Any, name: str, place: list[float], taken: list[Bbox]) -> Bbox:
    """Write a name at the nearest free spot in the panel, and return its box. A far one gets a line to its point."""
    for distance in _DISTANCES:
        for angle in (math.pi / 4 * eighths for eighths in _DIRECTIONS):
            across, up = round(math.cos(angle)), round(math.sin(angle))
            offset = {"xytext": (distance * math.cos(angle), distance * math.sin(angle)), "textcoords": "offset points"}
            sides = {"ha": ("center", "left", "right")[across], "va": ("center", "bottom", "top")[up]}
            text = panel.annotate(name, place, fontsize=9, color=f"C{int(name in PEERS)}", **offset, **sides)
            box = text.get_window_extent(renderer)
            if all(panel.bbox.contains(*corner) for corner in box.corners()) and not box.count_overlaps(taken):
                if distance > _DISTANCES[0]:
                    panel.annotate("", place, arrowprops={"arrowstyle": "-", "lw": 0.5, "color": "grey"}, **offset)
                return box
            text.remove()
    raise ValueError(f"There is no room for the name {name}. Make the figure larger.")
