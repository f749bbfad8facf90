"""What a document has besides its values, and the warning when a format cannot hold it."""

import warnings
from pathlib import Path

import numpy as np

from torchtc.io.document import Document, Format
from torchtc.io.records import Content


def warn_of_losses(path: Path, document: Document, target: Format) -> None:
    """Name whatever the document has that a file in the ``target`` format will lack."""
    if document.is_companion or document.format == target.name:
        return
    contents = document.meta.contents()
    lost = [content.value for content in Content if contents.get(content) and content not in target.holds]
    if np.ma.is_masked(document.values) and document.values.dtype.kind in "iub":
        lost.append("mark on the entries that are still missing")
    if lost:
        warnings.warn(
            f"{path.name} cannot hold the input's {', '.join(lost)}. Write the input's own format to keep all.",
            stacklevel=5,
        )
