"""``torchtc score``."""

from argparse import Namespace

import numpy as np

from torchtc.cli.options import print_json, read_input
from torchtc.io.records import Tabular
from torchtc.metrics import suitable_scores


def run(arguments: Namespace) -> None:
    """Print the metrics that suit the data. Entries that the reference lacks do not count."""
    document = read_input(arguments.reference, arguments)
    result, table = read_input(arguments.result, arguments).values, isinstance(document.meta, Tabular)
    result, reference = (a.astype(float).filled(np.nan) if np.ma.is_masked(a) else a for a in (result, document.values))
    scores, peak = suitable_scores(result, reference, document.layout, arguments.peak, arguments.slices, table)
    if arguments.json:
        print_json(scores | {"peak": peak})
        return
    units = {"psnr": f" dB (peak {peak:g})", "sdr": " dB", "sam": " degrees"}
    for name, score in scores.items():
        print(f"{name.upper():6}{score:.4g}{units.get(name, '')}")
