"""GeoTIFF, through rasterio. A result is written into a copy of its file."""

from torchtc.io.geotiff.description import parts
from torchtc.io.geotiff.reading import entries, read
from torchtc.io.geotiff.writing import write

__all__ = ["entries", "parts", "read", "write"]
