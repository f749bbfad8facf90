"""Reading and writing images, arrays, volumes, video and tables."""

from torchtc.io.document import Document
from torchtc.io.files import read
from torchtc.io.masks import read_mask
from torchtc.io.writing import write
from torchtc.signatures import check_arguments

__all__ = ["Document", "read", "read_mask", "write"]
check_arguments(globals())
