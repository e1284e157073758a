"""A registered layer: one checked file, and what is known of it."""

import os
import shutil
import weakref
from collections.abc import Iterable
from datetime import date
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel, Field

from app.layers.info import Geotransform, LayerInfo, LayerKind
from app.scratch import clear_leftovers, scratch_folder
from app.tables.options import CovariateKind

if TYPE_CHECKING:
    from app.layers.contents.features import Features
    from app.layers.contents.variable import GriddedVariable

__all__ = [
    "Box",
    "Geotransform",
    "Layer",
    "LayerInfo",
    "LayerKind",
    "LayerSurvey",
    "Scratch",
    "VariableSurvey",
]

Box = tuple[float, float, float, float]
"""West, south, east and north, in degrees."""

_clear_once = cache(clear_leftovers)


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
    """A GIS file that has been read, whose contents are opened on first use and then kept.

    `path` is a GeoTIFF, a NetCDF file or a Parquet table of features, checked whenever it is opened.
    """

    def __init__(self, info: LayerInfo, path: Path, source: str = "", scratch: Scratch | None = None) -> None:
        self.info = info
        self.path = path
        self.source = source
        """Where to find it again: its id on a server, or the path that it was read from."""
        self._scratch = scratch
        self._variables: dict[str, GriddedVariable] = {}
        self._features: Features | None = None

    @classmethod
    def from_chunks(cls, info: LayerInfo, chunks: Iterable[bytes], source: str = "") -> "Layer":
        """A layer from the stored bytes of its `path`."""
        scratch = Scratch()
        path = scratch.path / "layer"
        with path.open("wb") as file:
            file.writelines(chunks)
        return cls(info, path, source=source, scratch=scratch)

    def variable(self, name: str) -> "GriddedVariable":
        """One band of a raster, or one variable of a NetCDF file."""
        if name not in self._variables:
            if self.info.kind == "raster":
                from app.layers.contents.raster import RasterBand

                self._variables[name] = RasterBand(self.path, self.info, name)
            else:
                from app.layers.contents.series import SeriesVariable

                self._variables[name] = SeriesVariable(self.path, self.info, name)
        return self._variables[name]

    def features(self) -> "Features":
        """The points, lines or polygons of a vector layer."""
        if self._features is None:
            from app.layers.contents.features import Features

            self._features = Features(self.path, self.info)
        return self._features
