"""Small files that are written and read through the libraries themselves."""

import numpy as np
import rasterio
import scipy.io

from tests.io.running import COLUMNS, HOLE, ROWS

#: Its fills lie at or below 0, and its readings above.
CONE = np.where(HOLE, 0, np.maximum(1, 10 * (np.hypot(ROWS - 9, COLUMNS - 11) - 2.4)))


def netcdf3(stored, **attributes):
    with scipy.io.netcdf_file("in.nc", "w") as file:
        file.createDimension("y", 18), file.createDimension("x", 20)
        variable = file.createVariable("v", stored.dtype, ("y", "x"))
        variable[:] = stored
        for name, value in attributes.items():
            setattr(variable, name, value)


def geotiff(bands, name="in.tif", **options):
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)}
    with rasterio.open(
        name, "w", "GTiff", *bands.shape[:0:-1], len(bands), dtype=bands.dtype, **place, **options
    ) as file:
        file.write(bands)


def bands_in(name="out.tif"):
    with rasterio.open(name) as file:
        return file.read(masked=True)
