"""A registered layer: one checked file, and what is known of it."""

import os
import shutil
import weakref
from collections.abc import Iterable
from datetime import date
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel, ConfigDict, Field

from app.layers.spec import LayerOptions
from app.scratch import clear_leftovers, scratch_folder
from app.tables.options import CovariateKind

if TYPE_CHECKING:
    from app.layers.features import Features
    from app.layers.field import Field as GriddedField

LayerKind = Literal["raster", "series", "points", "lines", "polygons"]
Geotransform = tuple[float, float, float, float, float, float]
Box = tuple[float, float, float, float]

_clear_once = cache(clear_leftovers)


class LayerInfo(BaseModel):
    """How a layer was read."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: str
    kind: LayerKind
    digest: str = Field(description="SHA-256 of the files as they were given.")
    options: LayerOptions
    crs: str | None = Field(None, description="As WKT. Null for NetCDF, where each variable has its own.")
    geotransform: Geotransform | None = Field(None, description="Of a raster, in GDAL's order.")
    variables: list[str] = Field([], description="A raster's band numbers, or a NetCDF file's variables.")
    attributes: dict[str, CovariateKind] = Field({}, description="A vector layer's columns.")
    warnings: list[str] = []

    @property
    def gridded(self) -> bool:
        return self.kind in ("raster", "series")


class VariableSurvey(BaseModel):
    """A band of a raster, or a variable of a NetCDF file."""

    name: str
    unit: str | None
    crs: str
    rows: int
    columns: int
    cell_km: float = Field(description="The side of a square as large as the middle cell.")
    start: date | None
    end: date | None
    period: str | None = Field(description="What each time step was taken to stand for. Null if static.")
    minimum: float | None
    maximum: float | None
    missing_share: float
    classes: list[int] | None = Field(description="The values, if they are a few whole numbers.")


class LayerSurvey(BaseModel):
    kind: LayerKind
    bbox: Box | None = Field(description="West, south, east and north, in degrees.")
    crs: str
    variables: list[VariableSurvey] = []
    n_features: int | None = None
    attributes: dict[str, CovariateKind] = {}
    warnings: list[str] = []


class Scratch:
    """A temporary folder that lasts as long as this object."""

    def __init__(self) -> None:
        _clear_once("layer")
        self.path = scratch_folder("layer")
        weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child leaves its parent's files alone
        shutil.rmtree(folder, ignore_errors=True)


class Layer:
    """`path` is a GeoTIFF, a NetCDF file or a Parquet table of features, checked whenever it is opened."""

    def __init__(self, info: LayerInfo, path: Path, source: str = "", scratch: Scratch | None = None) -> None:
        self.info = info
        self.path = path
        self.source = source
        """Where to find it again: its id on a server, or the path that it was read from."""
        self._scratch = scratch
        self._fields: dict[str, GriddedField] = {}
        self._features: Features | None = None

    @classmethod
    def from_chunks(cls, info: LayerInfo, chunks: Iterable[bytes], source: str = "") -> "Layer":
        """A layer from the stored bytes of its `path`."""
        scratch = Scratch()
        path = scratch.path / "layer"
        with path.open("wb") as file:
            file.writelines(chunks)
        return cls(info, path, source, scratch)

    def field(self, variable: str) -> "GriddedField":
        """One band of a raster, or one variable of a NetCDF file."""
        if variable not in self._fields:
            if self.info.kind == "raster":
                from app.layers.raster import RasterBand

                self._fields[variable] = RasterBand(self.path, self.info, variable)
            else:
                from app.layers.series import SeriesVariable

                self._fields[variable] = SeriesVariable(self.path, self.info, variable)
        return self._fields[variable]

    def features(self) -> "Features":
        if self._features is None:
            from app.layers.features import Features

            self._features = Features(self.path, self.info)
        return self._features
