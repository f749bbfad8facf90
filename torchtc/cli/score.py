"""``torchtc score``."""

from argparse import Namespace

from torchtc.cli.options import print_json, read_input
from torchtc.metrics import suitable_scores


def run(arguments: Namespace) -> None:
    """Print the metrics that suit the data. Entries that the reference lacks do not count."""
    document = read_input(arguments.reference, arguments)
    result, table = read_input(arguments.result, arguments).values, document.format == "CSV"
    scores, peak = suitable_scores(result, document.values, document.layout, arguments.peak, arguments.slices, table)
    if arguments.json:
        print_json(scores | {"peak": peak})
        return
    units = {"psnr": f" dB (peak {peak:g})", "sdr": " dB", "sam": " degrees"}
    for name, score in scores.items():
        print(f"{name.upper():6}{score:.4g}{units.get(name, '')}")
