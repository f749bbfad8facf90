"""``torchtc run``."""

from argparse import Namespace
from pathlib import Path

from torchtc import checks
from torchtc.cli.devices import device_of
from torchtc.experiments.schema import Experiment
from torchtc.io.config import blame, load_config


def run(arguments: Namespace) -> None:
    """Run an experiment's config."""
    experiment = load_config(arguments.config, Experiment)
    checks.optional("matplotlib", "experiments")
    from torchtc.experiments import runner

    output = arguments.output or Path("results") / arguments.config.stem
    with blame(str(arguments.config)):
        runner.run(
            experiment,
            arguments.data,
            output,
            device_of(arguments.device),
            arguments.study,
            overwrite=arguments.overwrite,
        )
    print(f"Wrote {output / 'results.md'}, with results.csv and the figures beside it.")
