"""Reading and writing images, arrays, volumes, video and tables."""

from torchtc.io.document import Document
from torchtc.io.files import read, write
from torchtc.io.masks import read_mask

__all__ = ["Document", "read", "read_mask", "write"]
