"""Redraw the pictures of the README and the docs from their own examples: ``python docs/draw.py``."""

import contextlib
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent


def examples(page: str) -> dict[str, Any]:
    """The names that a page's examples leave behind."""
    names: dict[str, Any] = {}
    for code in re.findall(r"(?ms)^```python\n(.*?)^```", (DOCS / page).read_text("utf-8")):
        exec(code, names)
    return names


def strip(name: str, pictures: dict[str, Any], **style: Any) -> None:
    figure = Figure((2.4 * len(pictures), 2.6), layout="constrained")
    for panel, (title, picture) in zip(figure.subplots(1, len(pictures)), pictures.items(), strict=True):
        picture = picture.detach().numpy() if hasattr(picture, "detach") else picture
        shown = panel.imshow(picture.transpose(1, 2, 0).clip(0, 1) if picture.ndim == 3 else picture, **style)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
        if not style and picture.ndim == 2:
            figure.colorbar(shown, location="bottom", shrink=0.8)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=90)


def main() -> None:
    g = examples("../README.md")
    strip("readme-picture", {"damaged": g["picture"] * g["seen"], "restored": g["restored"], "original": g["picture"]})

    g = examples("guide.md")
    figure = Figure((9.6, 2.6), layout="constrained")
    *panels, plot = figure.subplots(1, 4, width_ratios=(1, 1, 1, 1.6))
    for panel, name, style in zip(panels, ("ruined", "mended", "scene"), ("C0.", "C1-", "k:"), strict=True):
        title = "original" if name == "scene" else name
        panel.imshow(g[name][..., 30], cmap="gray", vmin=0, vmax=1.1)
        panel.set_title(f"band 30, {title}", fontsize=10)
        panel.set_axis_off()
        plot.plot(g[name][36, 36], style, label=title)
    plot.set_title("the spectrum of one pixel", fontsize=10)
    plot.legend(frameon=False, fontsize=8)
    figure.savefig(DOCS / "images" / "guide-ruined.png", dpi=90)

    g = examples("tables.md")
    figure = Figure((8, 3.4), layout="constrained")
    for panel, name in zip(figure.subplots(2, 1, sharex=True), ("temperature", "pressure"), strict=True):
        gaps = g["frame"][name].isna()
        panel.fill_between(
            g["hours"], g["low"][name], g["high"][name], color="C1", alpha=0.3, lw=0, label="90% interval"
        )
        panel.plot(g["frame"][name].to_numpy(), lw=1, label="observed")
        panel.plot(np.where(gaps, g["result"].value[name], np.nan), lw=1, label="filled")
        panel.plot(np.where(gaps, g[name], np.nan), "k:", lw=0.8, label="truth")
        panel.set(ylabel=name, xlim=(50, 550))
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(DOCS / "images" / "guide-table.png", dpi=90)

    maps = {"observed": g["data"], "filled": g["mapped"].value, "std": g["mapped"].std}
    strip("gaps-field", {title: own.sst.values for title, own in maps.items()})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        os.chdir(folder)
        main()
