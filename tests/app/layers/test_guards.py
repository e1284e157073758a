"""An upload must not make a reader open anything but the upload itself."""

import http.server
import json
import sqlite3
import threading
import zipfile
from contextlib import closing

import h5py
import numpy as np
import pyogrio.raw
import pytest
import shapely
from rasterio import Affine

from app.errors import InputError
from app.layers.layer import Layer
from app.layers.read.files import read_layer
from app.layers.read.survey import survey
from app.layers.spec import LayerOptions
from app.tables import TableLimits
from tests.app.layers.files import series, values_of, write_geojson, write_netcdf, write_raster

DEGREES = Affine(1, 0, 0, 0, -1, 2)


@pytest.fixture
def listener():
    """The address of a server of this test's own, which must never be called."""
    calls = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            calls.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
    assert calls == []


def vrt(source: str) -> str:
    return (
        '<VRTDataset rasterXSize="2" rasterYSize="2"><SRS>EPSG:4326</SRS>'
        "<GeoTransform>0,1,0,2,0,-1</GeoTransform>"
        f'<VRTRasterBand dataType="Float64" band="1"><SimpleSource><SourceFilename>{source}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def geopackage(path):
    pyogrio.raw.write(
        path, shapely.to_wkb(shapely.points([[0, 0]])), [], [], crs="EPSG:4326", geometry_type="Point"
    )
    return path


@pytest.mark.parametrize("start", ["", "II*\0", "ncols 2\n", "\0\0\x27\x0a", "SQLite format 3\0", "a,b\n"])
def test_a_virtual_raster_is_refused_whatever_it_starts_with(tmp_path, listener, start):
    other = write_raster(tmp_path / "other.tif", np.ones((2, 2)), DEGREES)
    for source in (str(other), f"/vsicurl/{listener}/a.tif"):
        (tmp_path / "a.tif").write_text(start + vrt(source))
        with pytest.raises(InputError):
            survey(read_layer(tmp_path / "a.tif", LayerOptions(crs="EPSG:4326")))


def test_a_model_file_cannot_pass_off_a_virtual_raster_as_its_layer(tmp_path):
    other = write_raster(tmp_path / "other.tif", np.ones((2, 2)), DEGREES)
    forged = Layer.from_chunks(read_layer(other).info, [vrt(str(other)).encode()])
    with pytest.raises(InputError, match="damaged"):
        forged.variable("1")


def test_files_beside_a_raster_are_not_opened(tmp_path, listener):
    path = write_raster(tmp_path / "a.tif", np.ones((2, 2)), DEGREES)
    for suffix in (".msk", ".ovr"):
        (tmp_path / f"a.tif{suffix}").write_text(vrt(f"/vsicurl/{listener}/a.tif"))
    (tmp_path / "a.tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><NoDataValue>1</NoDataValue></PAMRasterBand></PAMDataset>'
    )
    assert values_of(path, 0.5, 0.5) == 1


def test_a_crs_that_names_a_file_or_an_address_is_refused(tmp_path, listener):
    path = write_geojson(tmp_path / "a.json", [shapely.Point(0, 0)])
    for crs in (f"+proj=longlat +ellps=GRS80 +nadgrids={listener}/a.tif", f"+init={tmp_path}/a:1"):
        with pytest.raises(InputError, match="refers to another file"):
            read_layer(path, LayerOptions(crs=crs))
    linked = json.loads(path.read_text()) | {"crs": {"type": "link", "properties": {"href": listener}}}
    path.write_text(json.dumps(linked))
    with pytest.raises(InputError, match="give `crs`"):
        read_layer(path)


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_netcdf_that_takes_values_from_another_file_is_refused(tmp_path, way):
    dataset = series(np.ones((1, 2, 2)), [0], [0, 1], [0, 1])
    other, path = write_netcdf(tmp_path / "other.nc", dataset), write_netcdf(tmp_path / "a.nc", dataset)
    with h5py.File(path, "r+") as file:
        group = file.create_group("deep")
        if way == "link":
            group["taken"] = h5py.ExternalLink(str(other), "heat")
        elif way == "storage":
            group.create_dataset("taken", (4,), "u1", external=[(str(other), 0, 4)])
        else:
            layout = h5py.VirtualLayout((1, 2, 2), "f8")
            layout[:] = h5py.VirtualSource(str(other), "heat", (1, 2, 2))
            group.create_virtual_dataset("taken", layout)
    with pytest.raises(InputError, match="refers to other files"):
        read_layer(path)


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE VIEW more AS SELECT 1",
        "CREATE TABLE more (a, b AS (a + 1))",
        "INSERT INTO sqlite_master VALUES ('table', 'more', 'more', 0, "
        "'CREATE VIRTUAL TABLE more USING VirtualOGR(''other.gpkg'')')",
    ],
    ids=["view", "computed column", "virtual table"],
)
def test_a_geopackage_that_holds_code_is_refused(tmp_path, statement):
    path = geopackage(tmp_path / "a.gpkg")
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"PRAGMA writable_schema = ON; {statement}")
    with pytest.raises(InputError, match="views, virtual tables or computed columns"):
        read_layer(path)


def test_names_in_a_zip_never_become_paths(tmp_path):
    content = write_raster(tmp_path / "a.tif", np.ones((2, 2)), DEGREES).read_bytes()
    for name in (f"../../../../../..{tmp_path}/escaped.tif", f"{tmp_path}/escaped.tif"):
        assert values_of(zipped(tmp_path / "a.zip", {name: content}), 0.5, 0.5) == 1
    assert not (tmp_path / "escaped.tif").exists()


def test_a_zip_is_held_to_the_limits_and_must_say_which_layer(tmp_path):
    path = zipped(tmp_path / "a.zip", {"a.tif": bytes(10**6), "b.tif": b""})
    with pytest.raises(InputError, match=r"a\.tif, b\.tif"):
        read_layer(path)
    with pytest.raises(InputError, match="unpacks to over"):
        read_layer(path, LayerOptions(table="a"), TableLimits(unpacked_bytes=1000))
    with pytest.raises(InputError, match="over 1 files"):
        read_layer(path, LayerOptions(table="a"), TableLimits(archive_members=1))


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    values = np.random.default_rng(0).uniform(size=(3, 60, 60))
    dataset = series(values, [0, 1, 2], np.arange(60), np.arange(60))
    files = [
        write_raster(tmp_path / "a.tif", values[0], DEGREES),
        write_raster(tmp_path / "a.asc", values[0], DEGREES, driver="AAIGrid"),
        write_netcdf(tmp_path / "a.nc", dataset),
        write_netcdf(tmp_path / "b.nc", dataset, "scipy"),
        write_geojson(tmp_path / "a.json", [shapely.Point(0, 0)]),
        geopackage(tmp_path / "a.gpkg"),
        zipped(tmp_path / "a.zip", {"a.csv": "lon,lat\n0,0\n"}),
    ]
    for path in files:
        content = path.read_bytes()
        for kept in (0, 0.01, 0.6):
            path.write_bytes(content[: int(kept * len(content))])
            with pytest.raises(InputError):
                survey(read_layer(path))


def test_a_shapefile_whose_parts_are_cut_short_is_refused(tmp_path):
    path = tmp_path / "a.shp"
    points = shapely.to_wkb(shapely.points(np.arange(50), 0))
    pyogrio.raw.write(path, points, [np.arange(50)], ["n"], crs="EPSG:4326", geometry_type="Point")
    for part in (path, path.with_suffix(".dbf"), path.with_suffix(".shx")):
        content = part.read_bytes()
        part.write_bytes(content[: len(content) // 2])
        with pytest.raises(InputError, match="damaged"):
            read_layer(path)
        part.write_bytes(content)
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        read_layer(path)
