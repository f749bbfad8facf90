"""Reading and writing images, arrays, volumes, video and tables."""

from torchtc.io.document import Document
from torchtc.io.files import read
from torchtc.io.masks import read_mask
from torchtc.io.writing import write
from torchtc.signatures import export_functions

__all__ = ["Document", "read", "read_mask", "write"]
export_functions(globals())
