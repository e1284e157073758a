"""A user's file to a `Layer`. Its content decides what it is, and only known sidecars are read with it."""

import hashlib
import re
import shutil
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Literal

from app.errors import InputError
from app.layers.geodesy import checked_crs, require_crs
from app.layers.info import LayerInfo
from app.layers.layer import Layer, Scratch
from app.layers.spec import LayerOptions
from app.tables import LimitError, TableLimits

Format = Literal["geotiff", "ascii", "netcdf", "geopackage", "shapefile", "geojson", "csv", "zip"]

_MAGIC: dict[bytes, Format] = {
    **dict.fromkeys([b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"], "geotiff"),
    **dict.fromkeys([b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n"], "netcdf"),
    b"SQLite format 3\0": "geopackage",
    b"\0\0\x27\x0a": "shapefile",
    b"PK\x03\x04": "zip",
}
_SIDECARS: dict[Format, tuple[str, ...]] = {
    "geotiff": (".prj", ".tfw"),
    "ascii": (".prj",),
    "shapefile": (".prj", ".shx", ".dbf", ".cpg"),
    "csv": (".prj",),
}
_OPTIONS: dict[Format, tuple[str, ...]] = {
    "netcdf": ("select", "period", "daily", "utc_offset_hours"),
    "geopackage": ("table",),
    "csv": ("columns", "decimal"),
}
_GIS_SUFFIXES = (".shp", ".tif", ".tiff", ".asc", ".nc", ".nc4", ".gpkg", ".geojson")
_TEXT_SUFFIXES = (".json", ".csv", ".txt")
_FORMATS = "GeoTIFF, ASCII grid, NetCDF, GeoPackage, GeoJSON, a zipped shapefile, or a CSV of points"


def read_layer(path: Path, options: LayerOptions | None = None, limits: TableLimits | None = None) -> Layer:
    """The layer in a file. A GeoTIFF or a NetCDF file is used where it is; others are converted."""
    options = options or LayerOptions()
    limits = limits or TableLimits.from_environment()
    if options.crs is not None:
        checked_crs(options.crs)
    scratch = Scratch()
    try:
        file_format = _format_of(path)
        sidecars = _sidecars_of(path, file_format)
        digest = _digest([path, *sidecars.values()])
        main = path
        if file_format == "zip":
            main = _unzip(path, options, scratch.path, limits)
            file_format = _format_of(main)
            sidecars = _sidecars_of(main, file_format)
    except OSError as error:
        raise InputError(f"Cannot read the layer {path.name}: {error.strerror}.") from None
    _check_options(options, file_format, zipped=main != path)
    info = LayerInfo(name=options.name or path.stem, kind="raster", digest=digest, options=options)
    prj = sidecars[".prj"].read_text("latin-1")[:100_000].lstrip("ï»¿") if ".prj" in sidecars else None
    if file_format in ("geotiff", "ascii"):
        stored, info = _raster(
            main,
            file_format=file_format,
            prj=prj,
            world_file=sidecars.get(".tfw"),
            info=info,
            folder=scratch.path,
        )
    elif file_format == "netcdf":
        stored = main
        info = _series(main, info)
    elif file_format == "zip":
        raise InputError("The zip holds another zip. Send the inner one.")
    else:
        from app.layers.read.vector_files import store_features

        stored = scratch.path / "features"
        info = store_features(
            main, file_format=file_format, prj=prj, sidecars=sidecars, info=info, target=stored, limits=limits
        )
    layer = Layer(info, stored, source=str(path.resolve()), scratch=scratch)
    # Opening the contents checks them.
    if info.kind == "raster":
        layer.variable(info.variables[0])
    elif info.kind != "series":
        layer.features()
    return layer


def _check_options(options: LayerOptions, file_format: Format, *, zipped: bool) -> None:
    """Refuse the options that mean nothing for the format."""
    usable = {"name", "crs", "missing", *_OPTIONS.get(file_format, ())}
    if zipped:
        usable.add("table")
    if unused := sorted(set(options.model_dump(exclude_defaults=True)) - usable):
        raise InputError(
            f"A layer in the format {file_format} has no use for `{'`, `'.join(unused)}`. Remove it."
        )


def _format_of(path: Path) -> Format:
    """The format that a file's first bytes show. Any other text is taken for a table of points."""
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError("The layer's file is empty.")
    for magic, file_format in _MAGIC.items():
        if head.startswith(magic):
            return file_format
    text = head.removeprefix(b"\xef\xbb\xbf").removeprefix(b"\xff\xfe").replace(b"\0", b"").lstrip()
    if re.match(rb"(?i)(ncols|nrows)\s+\d", text):
        return "ascii"
    if text.startswith(b"{"):
        return "geojson"
    if text.startswith((b"<", b"GRIB", b"\x0e\x03\x13\x01", b"EHFA")):
        raise InputError(f"The layer's format is not one that can be read. Convert it to {_FORMATS}.")
    return "csv"


def _sidecars_of(path: Path, file_format: Format) -> dict[str, Path]:
    """The files of the same name that belong with `path`, by suffix."""
    found = {}
    for suffix in _SIDECARS.get(file_format, ()):
        for candidate in (path.with_suffix(suffix.upper()), path.with_suffix(suffix)):
            if candidate.is_file() and candidate != path:
                found[suffix] = candidate
    return found


def _digest(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _unzip(path: Path, options: LayerOptions, folder: Path, limits: TableLimits) -> Path:
    """Unpack one layer and its sidecars under our own names, so that no name in the zip becomes a path."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {
                PurePosixPath(member.filename): member
                for member in archive.infolist()
                if not member.is_dir() and not re.search(r"(^|/)(__MACOSX/|\._)", member.filename)
            }
            if len(members) > limits.archive_members:
                raise LimitError(f"The zip has over {limits.archive_members:,} files. Zip the layer alone.")
            main = _main_member(list(members), options.table)
            known = {suffix for suffixes in _SIDECARS.values() for suffix in suffixes}
            stem = str(main.with_suffix("")).lower()
            wanted = {".main": members[main]} | {
                name.suffix.lower(): member
                for name, member in members.items()
                if name.suffix.lower() in known and str(name.with_suffix("")).lower() == stem
            }
            # A member cannot unpack to more than its stated size: the reader stops there.
            if sum(member.file_size for member in wanted.values()) > limits.unpacked_bytes:
                raise LimitError(f"The zip unpacks to over {limits.unpacked_bytes:,} bytes. Crop the layer.")
            for suffix, member in wanted.items():
                with archive.open(member) as source, (folder / f"unzipped{suffix}").open("wb") as target:
                    shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError, UnicodeDecodeError):
        raise InputError("The zip is damaged, encrypted or packed in an unusual way. Zip it again.") from None
    return folder / "unzipped.main"


def _main_member(names: list[PurePosixPath], table: str | None) -> PurePosixPath:
    """The file of a zip that is the layer: the only one, or the one that `table` names."""
    found = [name for name in names if name.suffix.lower() in _GIS_SUFFIXES]
    found = found or [name for name in names if name.suffix.lower() in _TEXT_SUFFIXES]
    if not found:
        raise InputError(f"The zip holds no layer. It needs one of: {_FORMATS}.")
    chosen = [name for name in found if table in (str(name), name.name, name.stem)]
    # In a zipped GeoPackage, `table` names a table of it instead.
    if not chosen and (table is None or found[0].suffix.lower() == ".gpkg"):
        chosen = found
    if len(chosen) != 1:
        raise InputError(f"Set `table` to one of the zip's layers: {', '.join(map(str, found[:30]))}.")
    return chosen[0]


def _raster(
    path: Path,
    *,
    file_format: Format,
    prj: str | None,
    world_file: Path | None,
    info: LayerInfo,
    folder: Path,
) -> tuple[Path, LayerInfo]:
    """The GeoTIFF to keep, which is in `folder` if it was converted; and `info` with its position."""
    from app.layers.contents import raster

    if file_format == "ascii":
        raster.ascii_to_geotiff(path, folder / "converted")
        path = folder / "converted"
    header = raster.raster_header(path)
    geotransform = header.geotransform
    if geotransform is None and world_file is not None:
        geotransform = raster.world_file(world_file)
    if geotransform is None:
        raise InputError(
            "The raster is not georeferenced. Save it as a GeoTIFF, or zip it with its .tfw file."
        )
    if not all(abs(number) < 1e12 for number in geotransform):
        raise InputError("The raster's position is damaged. Export it again.")
    crs = require_crs(info.options.crs or header.crs or prj).to_wkt()
    variables = [str(band + 1) for band in range(header.n_bands)]
    return path, info.model_copy(update={"crs": crs, "geotransform": geotransform, "variables": variables})


def _series(path: Path, info: LayerInfo) -> LayerInfo:
    """`info` with the variables of a NetCDF file."""
    from app.layers.contents.netcdf import gridded_variables, open_netcdf, readable

    with open_netcdf(path) as dataset, readable():
        variables = gridded_variables(dataset)
        if unknown := set(info.options.select) - set(dataset.dims):
            raise InputError(
                f"`select` names '{min(unknown)}'. The axes are: {', '.join(map(str, dataset.dims))}."
            )
    if not variables:
        raise InputError(
            "The NetCDF file has no variable on a grid. It needs coordinates for longitude and latitude, "
            "or for x and y with a `grid_mapping`."
        )
    return info.model_copy(update={"kind": "series", "variables": variables})
