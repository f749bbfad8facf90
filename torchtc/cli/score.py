"""``torchtc score``."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

from torchtc import metrics
from torchtc.cli.options import print_json, read_input
from torchtc.layout import Layout


def run(arguments: Namespace) -> None:
    """Print the metrics that suit the data. Entries that the reference lacks do not count."""
    document = read_input(arguments.reference, arguments)
    x, y = read_input(arguments.result, arguments).values.astype(np.float64), document.values.astype(np.float64)
    if x.shape != y.shape:
        raise ValueError(f"The result has shape {x.shape} and the reference {y.shape}; they must match.")
    known = ~np.isnan(y)
    if np.isnan(x[known]).any() or not known.any():
        raise ValueError(f"{arguments.result} has gaps where the reference has values. Complete it first.")
    largest = float(np.abs(y[known]).max())
    peak = arguments.peak or (255 if document.values.dtype == np.uint8 else max(largest, 1))
    if arguments.slices is not None and not (known.all() and -y.ndim <= arguments.slices < y.ndim):
        raise ValueError(f"--slices must name an axis of shape {y.shape}, in a reference with no gaps.")
    if not known.all():
        x, y = x[known], y[known]
    scores = {
        "psnr": metrics.psnr(x, y, peak=peak, axis=arguments.slices).mean(),
        "rmse": np.sqrt(np.mean((x - y) ** 2)),
    }
    scores |= {"rse": metrics.rse(x, y), "sdr": metrics.sdr(x, y)}
    layout = Layout.of(document.layout if known.all() else None, y.shape)
    if len(layout.plane) == 2 and min(y.shape[mode] for mode in layout.plane) >= 11 and document.format != "CSV":
        a, b = (np.moveaxis(t, layout.plane, (-2, -1)).reshape(-1, *[y.shape[m] for m in layout.plane]) for t in (x, y))
        scores |= {name: getattr(metrics, name)(a, b, peak=peak, axis=0).mean() for name in ("ssim", "fsim")}
        for bands in (layout.modes("SC") or [mode for mode in layout.long if mode not in layout.plane])[-1:]:
            scores |= {name: getattr(metrics, name)(x, y, bands=bands) for name in ("ergas", "sam")}
    if arguments.json:
        print_json({name: float(score) for name, score in scores.items()} | {"peak": peak})
        return
    units = {"psnr": f" dB (peak {peak:g})", "sdr": " dB", "sam": " degrees"}
    for name, score in scores.items():
        print(f"{name.upper():6}{float(score):.4g}{units.get(name, '')}")
