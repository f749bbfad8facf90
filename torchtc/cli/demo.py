"""``torchtc demo``."""

from argparse import Namespace

import torch
from PIL import Image

from torchtc.cli import on_terminal
from torchtc.data import astronaut, entry_mask, text_mask
from torchtc.frontend.front import complete
from torchtc.io.atomic import check_writable, replacing
from torchtc.metrics import psnr


def run(arguments: Namespace) -> None:
    """Damage the bundled picture, restore it, and write the three side by side."""
    # Only the demo's own default file is replaced without asking.
    overwrite = arguments.overwrite or arguments.output.name == "torchtc-demo.png"
    check_writable(arguments.output, overwrite=overwrite)
    if arguments.output.suffix.lower() != ".png":
        raise ValueError(f"The demo writes a PNG, so {arguments.output} must end in .png.")
    original = astronaut()
    mask = entry_mask(original.shape, 0.5) & text_mask(original.shape, 0.92)
    damaged = original * mask
    print(f"Damaged:  {psnr(damaged, original):5.2f} dB PSNR, with {1 - mask.float().mean():.0%} missing")
    restored = complete(damaged, mask, layout="CHW", bounds=(0, 1), progress=on_terminal())
    print(f"Restored: {psnr(restored, original):5.2f} dB PSNR")
    strip = torch.cat([damaged, restored, original], 2).permute(1, 2, 0)
    with replacing(arguments.output, overwrite=overwrite) as draft:
        Image.fromarray((255 * strip).round().byte().numpy()).save(draft)
    print(f"Wrote {arguments.output}: damaged, restored, original")
