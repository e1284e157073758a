"""GeoTIFF and ASCII grids. GDAL gets one named driver, and is told that no other file exists."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from app.errors import InputError
from app.layers.contents.grid import AffineGrid, Window
from app.layers.contents.variable import MAX_BLOCK_BYTES, GriddedVariable, blank_missing
from app.layers.geodesy import require_crs
from app.layers.info import Geotransform, LayerInfo
from engine.types import Floats, Ints

_MAX_SIDE = 4_000_000
_ALONE = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_GEOREF_SOURCES": "INTERNAL",
}


@contextmanager
def _gdal_alone() -> Iterator[None]:
    """Settings that hide other files from GDAL. It looks for sidecars lazily, so every call needs them."""
    try:
        with rasterio.Env(**_ALONE):
            yield
    except (RasterioError, CPLE_BaseError, UnicodeDecodeError):
        raise InputError("The raster is damaged or cut short. Export or copy it again.") from None


def _open(path: Path, driver: str, **options: str) -> Any:
    """The rasterio dataset, if its size and its blocks can be read in bounded memory."""
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        dataset = rasterio.open(path.resolve(), driver=driver, **options)
    if max(dataset.shape) > _MAX_SIDE or any(kind.startswith("complex") for kind in dataset.dtypes):
        raise InputError(f"A raster holds real numbers, in at most {_MAX_SIDE:,} rows and columns.")
    rows, columns = dataset.block_shapes[0]
    if rows * columns * dataset.count * np.dtype(dataset.dtypes[0]).itemsize > MAX_BLOCK_BYTES:
        raise InputError("The raster is stored in blocks too large to read. Save it as a tiled GeoTIFF.")
    return dataset


def ascii_to_geotiff(source: Path, target: Path) -> None:
    """Write an ASCII grid as a tiled GeoTIFF, since text cannot be read by window."""
    with _gdal_alone(), _open(source, "AAIGrid", DATATYPE="Float64") as dataset:
        if dataset.height * dataset.width > source.stat().st_size:
            raise InputError("The ASCII grid has fewer values than its header says. Export or copy it again.")
        rasterio.shutil.copy(
            dataset, target, driver="GTiff", tiled=True, compress="deflate", bigtiff="IF_SAFER"
        )


class RasterHeader(NamedTuple):
    """What a GeoTIFF says of itself. Sidecar files may give the CRS or the position that it lacks."""

    crs: str | None
    geotransform: Geotransform | None
    n_bands: int


def raster_header(path: Path) -> RasterHeader:
    with _gdal_alone(), _open(path, "GTiff") as dataset:
        on_earth = dataset.crs and (dataset.crs.is_geographic or dataset.crs.is_projected)
        return RasterHeader(
            crs=dataset.crs.to_wkt() if on_earth else None,
            geotransform=None if dataset.transform.is_identity else dataset.transform.to_gdal(),
            n_bands=dataset.count,
        )


def world_file(path: Path) -> Geotransform:
    """The position in a .tfw file, which gives the center of the first cell."""
    try:
        a, d, b, e, x, y = (float(word) for word in path.read_text("ascii").split())
    except ValueError:
        raise InputError("The world file must hold six numbers, one on each line.") from None
    return (x - (a + b) / 2, a, b, y - (d + e) / 2, d, e)


class RasterBand(GriddedVariable):
    """One band of a GeoTIFF, with its scale and offset applied."""

    def __init__(self, path: Path, info: LayerInfo, band: str) -> None:
        self.name = info.name
        self._missing = info.options.missing
        self._lock = threading.Lock()
        with _gdal_alone():
            self._dataset = dataset = _open(path, "GTiff")
            if info.geotransform is None or band not in map(str, dataset.indexes):
                raise InputError(f"Layer '{info.name}' is not the raster that it is said to be.")
            self._band = int(band)
            self._scale = dataset.scales[self._band - 1]
            self._offset = dataset.offsets[self._band - 1]
            self.unit = dataset.units[self._band - 1] or None
        self.grid = AffineGrid(
            require_crs(info.crs), height=dataset.height, width=dataset.width, geotransform=info.geotransform
        )

    def _read(self, slots: Ints, window: Window) -> Floats:
        extent = tuple((side.start, side.stop) for side in window)
        with self._lock, _gdal_alone():
            stored = self._dataset.read(self._band, window=extent, masked=True)
        values = blank_missing(stored.astype(float).filled(np.nan), self._missing)
        return (values * self._scale + self._offset)[None]
