"""What is recorded of a GIS file when it is read: all that is needed to open it again."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from app.layers.spec import LayerOptions
from app.tables.options import CovariateKind

LayerKind = Literal["raster", "series", "points", "lines", "polygons"]
Geotransform = tuple[float, float, float, float, float, float]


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
