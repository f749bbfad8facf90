"""``torchtc train``."""

from argparse import Namespace
from pathlib import Path

from torchtc.cli.devices import device_of
from torchtc.frontend.pieces.distributed import joined
from torchtc.io.config import blame, load_config
from torchtc.training.schema import Training
from torchtc.training.trainer import train


def run(arguments: Namespace) -> None:
    """Train the model that a config describes."""
    config = load_config(arguments.config, Training)
    if arguments.data is not None:
        config = config.model_copy(update={"data": str(arguments.data)})
    path, device = arguments.output or Path("runs") / f"{arguments.config.stem}.pt", device_of(arguments.device)
    with joined(device) as team, blame(str(arguments.config)):
        scores = train(config, path, device, team)
    if team.rank == 0:
        where = "" if config.loss == "supervised" else " on held-out entries"
        print(
            f"Validation PSNR{where}: {scores[0][1]:.2f} dB untrained, {scores[-1][1]:.2f} dB at step {scores[-1][0]}"
        )
        print(f"The checkpoint is {path}; use it with tc.load or torchtc complete --checkpoint.")
