"""Redraw the guide's pictures from its own examples: ``python docs/draw.py``."""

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
    g = examples("guide.md")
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
    strip(
        "guide-layer",
        {"observed": (g["batch"] * g["half"])[0], "untrained": g["untrained"][0], "trained": g["trained"][0]},
    )

    figure = Figure((8, 3.4), layout="constrained")
    for column, (panel, name) in enumerate(
        zip(figure.subplots(2, 1, sharex=True), ("temperature", "pressure"), strict=True)
    ):
        gaps = np.isnan(g["table"][:, column])
        panel.fill_between(
            g["hours"], g["low"][:, column], g["high"][:, column], color="C1", alpha=0.3, lw=0, label="90% interval"
        )
        panel.plot(g["table"][:, column], lw=1, label="observed")
        panel.plot(np.where(gaps, g["result"].value[:, column], np.nan), lw=1, label="filled")
        panel.plot(np.where(gaps, g[name], np.nan), "k:", lw=0.8, label="truth")
        panel.set(ylabel=name, xlim=(50, 550))
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(DOCS / "images" / "guide-table.png", dpi=90)

    g = examples("gaps.md")
    observed = np.where(g["sea"] & ~g["clouds"], g["field"], np.nan)
    strip("gaps-field", {"observed": observed, "filled": g["result"].value, "std": g["result"].std})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        os.chdir(folder)
        main()
