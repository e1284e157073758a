import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely
from pyproj import Geod, Transformer

from app.errors import InputError
from app.layers.read.files import read_layer
from app.layers.read.survey import survey
from app.layers.spec import LayerOptions
from tests.app.layers.files import compute, disc, recipe_of, seen_from, values_of, write_geojson

GEOD = Geod(ellps="WGS84")


@pytest.fixture
def roads():
    rng = np.random.default_rng(0)
    walks = rng.uniform([9.8, 59.9], [10.2, 60.1], (60, 1, 2)) + rng.normal(0, 0.03, (60, 5, 2)).cumsum(
        axis=1
    )
    return shapely.linestrings(walks), rng.choice(["major", "minor"], 60), rng.uniform(0, 9, 60)


def write_with_gdal(path, shapes, crs, layer=None, **columns):
    values = [
        np.asarray(column, object if isinstance(column[0], str) else float) for column in columns.values()
    ]
    kind = shapes[0].geom_type
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), values, list(columns), layer=layer, crs=crs, geometry_type=kind
    )
    return path


@pytest.mark.parametrize("kind", ["geojson", "gpkg", "shp", "zip"])
def test_roads_match_an_overlay_in_each_format(tmp_path, roads, kind):
    lines, classes, traffic = roads
    crs = {"geojson": "EPSG:4326", "gpkg": "EPSG:3857"}.get(kind, "EPSG:25832")
    lines = shapely.transform(
        lines, Transformer.from_crs(4326, crs, always_xy=True).transform, interleaved=False
    )
    columns = {"kind": classes.tolist(), "traffic": traffic.tolist()}
    if kind == "geojson":
        path = write_geojson(tmp_path / "roads.geojson", lines, **columns)
    else:
        path = write_with_gdal(tmp_path / f"roads.{kind.replace('zip', 'shp')}", lines, crs, **columns)
    if kind == "zip":
        parts, path = list(tmp_path.iterdir()), tmp_path / "roads.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"data/{part.name.upper()}")
            archive.writestr("__MACOSX/data/._ROADS.SHP", "")
    local = seen_from(10, 60, shapely.segmentize(lines, shapely.length(lines) / 300), crs)
    for radius in (2, 8, 100):
        inside = shapely.length(shapely.intersection(local, disc(radius)))
        by_class = compute(path, 10, 60, radii_km=[radius], by="kind").covariates.row(0, named=True)
        expected = {f"roads_length_{c}_{radius}km": inside[classes == c].sum() for c in ("major", "minor")}
        assert by_class == pytest.approx(expected, rel=2e-4)
    inside = shapely.length(shapely.intersection(local, disc(5)))
    assert values_of(path, 10, 60, radii_km=[5], attribute="traffic") == pytest.approx(
        inside @ traffic, rel=2e-4
    )
    assert values_of(path, 10, 60, radii_km=[5], measure="count") == (inside > 0).sum()
    nearest = shapely.distance(local[classes == "major"], shapely.Point(0, 0)).min()
    assert values_of(path, 10, 60, by="kind", classes=["major"]) == pytest.approx(nearest, abs=1e-4)


def test_a_road_at_one_and_a_half_radii_and_radius_zero(tmp_path):
    east, _, _ = GEOD.fwd(10, 0, 90, 1500)
    path = write_geojson(tmp_path / "a.json", [shapely.LineString([(east, -1), (east, 1)])])
    assert values_of(path, 10, 0, radii_km=[0, 1, 2.5])[0] == pytest.approx([0, 0, 4], abs=1e-5)
    assert values_of(path, 10, 0) == pytest.approx(1.5)


def test_a_road_across_the_date_line(tmp_path):
    path = write_geojson(tmp_path / "a.json", [shapely.LineString([(179.5, 0), (-179.5, 0)])])
    assert values_of(path, [179.9, -179.9, 180.1, 0], 0, radii_km=[20]) == pytest.approx(
        [40, 40, 40, 0], abs=1e-3
    )


def test_point_sources_match_geodesics(tmp_path):
    rng = np.random.default_rng(0)
    lon, lat, tons = rng.uniform(-85, -75, 300), rng.uniform(32, 40, 300), rng.exponential(5, 300)
    rows = "".join(f"{b};{a};{c}\n".replace(".", ",") for a, b, c in zip(lon, lat, tons, strict=True))
    path = tmp_path / "plants.csv"
    path.write_text(f"Latitude;Longitude;tons\n{rows}36;-80;\n;;4\n", "utf-16")
    km = GEOD.inv(np.full(300, -79), np.full(300, 36), lon, lat)[2] / 1000
    computed = compute(path, -79, 36, ranges_km=[5, 100, 1000], attribute="tons")
    assert computed.covariates.columns[0] == "plants_tons_decay_5km"
    assert computed.covariates.row(0) == pytest.approx(
        [tons @ np.exp(-km / r) for r in (5, 100, 1000)], rel=1e-5
    )
    assert "'tons' is blank for 1 features" in computed.warnings[0]
    assert values_of(path, -79, 36, radii_km=[80, 300])[0].tolist() == [(km < 80).sum(), (km < 300).sum() + 1]
    assert values_of(path, -79, 36, radii_km=[300], attribute="tons") == pytest.approx(tons[km < 300].sum())
    assert values_of(path, -79, 36) == pytest.approx(km.min(), rel=1e-6)
    assert survey(read_layer(path)).warnings == ["1 of 302 features have no location, and are left out."]


def test_a_table_of_points_with_other_names_or_a_projection(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("E,N,code\n500000,0,007\n")
    with pytest.raises(InputError, match="`columns`"):
        read_layer(path)
    with pytest.raises(InputError, match="give `crs`"):
        read_layer(path, LayerOptions(columns={"x": "E", "y": "N"}))
    with pytest.raises(InputError, match="in meters"):
        read_layer(path, LayerOptions(columns={"lon": "E", "lat": "N"}))
    computed = compute(path, 9, 0, by="code", options={"columns": {"x": "E", "y": "N"}, "crs": "EPSG:32632"})
    assert computed.covariates.row(0, named=True) == {"a_distance_007": pytest.approx(0, abs=1e-9)}


def test_polygons_give_attributes_distances_and_counts(tmp_path):
    ring = shapely.box(0, 0, 1, 1) - shapely.box(0.4, 0.4, 0.6, 0.6)
    islands = shapely.MultiPolygon([shapely.box(0.9, 0, 2, 1), shapely.box(3, 0, 4, 1)])
    path = write_geojson(tmp_path / "zones.json", [ring, islands], use=["homes", "works"], income=[10, None])
    lon, lat = [0.2, 0.5, 0.95, 3.5], [0.5, 0.5, 0.5, 0.5]
    computed = compute(path, lon, lat, attribute="use")
    assert computed.covariates["zones_use"].to_list() == ["homes", None, "homes", "works"]
    assert recipe_of(path, attribute="use").kinds == {"zones_use": "categorical"}
    assert any("1 of 4 rows lie in several polygons" in warning for warning in computed.warnings)
    assert values_of(path, lon, lat, attribute="income") == pytest.approx(
        [10, np.nan, 10, np.nan], nan_ok=True
    )
    assert values_of(path, lon, lat) == pytest.approx(
        [0, GEOD.inv(0.5, 0.5, 0.5, 0.6)[2] / 1000, 0, 0], rel=1e-5
    )
    assert values_of(path, lon, lat, radii_km=[1, 50]).tolist() == [[1, 1], [0, 2], [2, 2], [1, 1]]


def test_a_negative_weight_is_suspected_until_it_is_declared(tmp_path):
    path = write_geojson(tmp_path / "a.json", shapely.points([[0, 0], [0, 0]]), tons=[5, -999])
    assert "negative for 1 features" in compute(path, 0, 0, radii_km=[1], attribute="tons").warnings[0]
    assert values_of(path, 0, 0, radii_km=[1], attribute="tons", options={"missing": [-999]}) == 5


def test_places_far_from_every_feature_are_warned_of(tmp_path, roads):
    path = write_geojson(tmp_path / "a.json", roads[0])
    assert "1 of 2 rows lie far outside" in compute(path, [10, 20], 60, radii_km=[1]).warnings[0]


def test_a_geopackage_of_several_tables_needs_one_named(tmp_path, roads):
    path = write_with_gdal(tmp_path / "a.gpkg", roads[0], "EPSG:4326", "roads")
    write_with_gdal(path, shapely.points([[10, 60]]), "EPSG:4326", "the plants")
    with pytest.raises(InputError, match="roads, the plants"):
        read_layer(path)
    assert read_layer(path, LayerOptions(table="the plants")).info.kind == "points"


def test_collections_are_flattened_and_mixed_kinds_refused(tmp_path):
    nested = shapely.GeometryCollection(
        [shapely.MultiPoint([(0, 0), (0, 0.001)]), shapely.Point(0.001, 0, 5)]
    )
    assert values_of(write_geojson(tmp_path / "a.json", [nested]), 0, 0, radii_km=[1]) == 3
    with pytest.raises(InputError, match="mix points and lines"):
        read_layer(write_geojson(tmp_path / "b.json", [nested, shapely.LineString([(0, 0), (1, 1)])]))
