"""``torchtc damage``."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from torchtc import io
from torchtc.cli.options import read_input
from torchtc.core.arrays import as_tensor, cast, like
from torchtc.data.damage import add_noise, mask_for
from torchtc.io.masks import Observed
from torchtc.io.writing import check_output


def run(arguments: Namespace) -> None:
    """Write a damaged copy of a file, and its mask."""
    document, output = read_input(arguments.input, arguments), arguments.output
    if (arguments.noise is None) != (arguments.sigma is None):
        raise ValueError("Give --noise and --sigma together.")
    values = document.values
    mask = mask_for(arguments.kind, values.shape, document.layout, arguments.observed, arguments.seed).numpy()
    mask &= np.asarray(Observed(replace(document, transparent=None)))
    picture = document.layout in ("HW", "HWC") and values.shape[2:] in ((), (3,))
    mask_path = arguments.mask_output or output.with_name(
        f"{output.name.split('.')[0]}-mask.{'png' if picture else 'npy'}"
    )
    masks = io.Document(mask if mask_path.suffix == ".npy" else mask.astype(np.uint8) * 255, document.layout)
    if mask_path.resolve() in (output.resolve(), arguments.input.resolve()):
        raise ValueError(f"--mask-output needs a name of its own, not {mask_path}.")
    for path, content in ((output, document), (mask_path, masks)):
        check_output(path, content, overwrite=arguments.overwrite)
    if arguments.noise is not None:
        clean = as_tensor(values)
        values = like(
            cast(add_noise(clean, arguments.sigma, arguments.noise, seed=arguments.seed + 1), clean.dtype), values
        )
    damaged = np.where(mask, values, np.array(np.nan if values.dtype.kind == "f" else 0, values.dtype))
    declares = np.ma.isMaskedArray(document.values)
    io.write(
        output,
        replace(document, values=np.ma.MaskedArray(damaged, ~mask) if declares else damaged, partial_pixels=True),
        overwrite=arguments.overwrite,
    )
    io.write(mask_path, masks, overwrite=arguments.overwrite)
    print(f"Wrote {output}, with {1 - mask.mean():.1%} missing, and its mask, {mask_path}. To restore it:")
    denoise = f" --noise {arguments.noise}" if arguments.noise else ""
    print(f"  torchtc complete {output} --mask {mask_path}{denoise} -o OUT")
