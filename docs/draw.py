"""Redraw the pictures of the README and the docs from their own examples: ``python docs/draw.py``."""

import contextlib
import os
import re
import shutil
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
    examples("../README.md")
    for name in ("picture.png", "series.png"):
        shutil.copy(name, DOCS / "images" / f"readme-{name}")

    g = examples("guide.md")
    strip("guide-bayer", {"mosaic": g["picture"] * g["bayer"], "result": g["demosaiced"], "original": g["picture"]})
    strip(
        "guide-picture",
        {"scratched": g["picture"] * g["scratches"], "restored": g["restored"], "original": g["picture"]},
    )
    frames = {"observed": g["frames"] * g["seen"], "restored": g["video"], "original": g["frames"]}
    strip("guide-video", {title: x[6] for title, x in frames.items()}, cmap="gray", vmin=0, vmax=1)
    bands = {"observed": g["cube"] * g["lit"], "restored": g["spectra"], "original": g["cube"]}
    strip(
        "guide-cube", {title: x[..., 8] for title, x in bands.items()}, cmap="gray", vmin=0, vmax=float(g["cube"].max())
    )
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
    strip(
        "guide-layer",
        {"observed": (g["batch"] * g["half"])[0], "untrained": g["untrained"][0], "trained": g["trained"][0]},
    )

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

    figure, changed = Figure((6, 3.4), layout="constrained"), g["fruit"].iloc[:, :3].isna().any(axis=1)
    panel = figure.subplots()
    for k, (name, rows) in enumerate(g["filled"].groupby("kind")):
        panel.plot("length", "weight", ".", data=rows[~changed[rows.index]], color=f"C{k}", alpha=0.4, label=name)
        panel.plot("length", "weight", "o", data=rows[changed[rows.index]], color=f"C{k}", mec="k", label="_")
    panel.plot([], [], "wo", mec="k", label="kind, length or weight filled")
    panel.set(xlabel="length", ylabel="weight")
    panel.legend(frameon=False)
    figure.savefig(DOCS / "images" / "mixed-table.png", dpi=90)

    g = examples("outliers.md")
    figure, found = Figure((8, 2.6), layout="constrained"), g["series"].outliers
    panel, value = figure.subplots(), g["series"].value
    panel.plot(np.where(found, np.nan, g["level"]), lw=1, label="kept")
    panel.plot(np.where(np.isnan(g["level"]), value, np.nan), lw=1, label="filled")
    panel.plot(g["hours"][found], g["level"][found], "C3x", label="set aside")
    panel.plot(g["hours"][found], value[found], "C2.", label="replacement")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(DOCS / "images" / "outliers-series.png", dpi=90)
    marks = g["cleaned"].outliers.astype(float)
    strip("outliers-picture", {"speckled": g["speckled"], "set aside, by colour": marks, "result": g["cleaned"].value})

    g = examples("grids.md")
    maps = {"observed": g["data"], "filled": g["result"].value, "std": g["result"].std}
    strip("gaps-field", {title: own.sst.values for title, own in maps.items()})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        os.chdir(folder)
        main()
