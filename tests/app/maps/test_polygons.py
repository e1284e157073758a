import json
from datetime import date

import numpy as np
import polars as pl
import pytest
import shapely
from pyproj import Geod, Transformer
from rasterio import Affine

from app.errors import InputError
from app.layers.read.files import read_layer
from app.layers.recipe import Recipe
from app.maps.polygons import polygon_targets
from app.maps.spec import PolygonSpec
from app.models.predict.prediction import predict
from app.models.spec import PredictOptions
from app.tables import read_targets
from tests.app.layers.files import LONLAT, places, recipe_of, write_geojson, write_raster

DAY = PredictOptions(start_date=date(2024, 2, 12), end_date=date(2024, 2, 12))
TOWN = shapely.Polygon([(-78.8, 35.7), (-78.55, 35.72), (-78.6, 35.9)]) - shapely.box(
    -78.7, 35.73, -78.65, 35.76
)


def targets_of(model, path, population=None, options=DAY, **keys):
    spec = PolygonSpec(geojson=json.loads(path.read_text()), **keys)
    return polygon_targets(model, spec, None, population or Recipe(), options)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_mean_and_its_sd_match_those_of_a_dense_sample(model, layer_folder, tmp_path, weighted):
    population = recipe_of(layer_folder / "population") if weighted else None
    found = predict(model, *targets_of(model, write_geojson(tmp_path / "a.json", [TOWN]), population))
    lon, lat = (
        axis.ravel() for axis in np.meshgrid(np.arange(-78.8, -78.5, 0.004), np.arange(35.701, 35.9, 0.004))
    )
    lon, lat = (axis[shapely.contains_xy(TOWN, lon, lat)] for axis in (lon, lat))
    people = population.compute(places(lon, lat), LONLAT).covariates.to_series() if weighted else 1.0
    dense = read_targets(pl.DataFrame({"lon": lon, "lat": lat, "people": people}), model.layout)
    expected = predict(model, dense, DAY.model_copy(update={"average_by": [], "weight_by": "people"}))
    assert found["mean"].item() == pytest.approx(expected["mean"].item(), rel=0.005)
    assert found["sd"].item() == pytest.approx(expected["sd"].item(), rel=0.06)
    each = predict(model, dense, DAY)["sd"]
    assert 3 * each.mean() / np.sqrt(len(each)) < found["sd"].item() < each.mean()


def test_weights_are_ground_areas_in_any_crs_with_islands_and_slivers(model, tmp_path):
    islands = shapely.MultiPolygon([shapely.box(-79, 35, -78, 37), shapely.box(-70, 60, -69.99, 60.01)])
    sliver = shapely.LineString([(-79, 35.5), (-78.4, 36)]).buffer(1e-5)
    shapes = shapely.segmentize([islands, sliver], 0.05)
    areas = [abs(Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]) / 1e6 for shape in shapes]
    mercator = Transformer.from_crs(4326, 3857, always_xy=True).transform
    path = write_geojson(
        tmp_path / "a.json", shapely.transform(shapes, mercator, interleaved=False), "EPSG:3857"
    )
    targets, _ = polygon_targets(model, PolygonSpec(layer="a"), read_layer(path), Recipe(), DAY)
    polygon, weight = targets.original["polygon"].to_numpy(), targets.original["__weight__"].to_numpy()
    assert np.bincount(polygon, weight)[1:] == pytest.approx(areas, rel=2e-3)
    assert (targets.core["y"] > 59).sum() == 1
    assert shapely.dwithin(
        shapes[polygon - 1], shapely.points(targets.core.select("x", "y").to_numpy()), 1e-4
    ).all()


def test_rows_are_labeled_by_day_or_averaged_and_an_empty_polygon_says_so(model, tmp_path):
    path = write_geojson(
        tmp_path / "a.json", [TOWN, shapely.box(-79, 35.6, -78.9, 35.7)], tract=["001", "002"]
    )
    people = recipe_of(write_raster(tmp_path / "a.tif", [[5.0]], Affine(0.4, 0, -78.85, 0, -0.4, 36)))
    days = DAY.model_copy(update={"end_date": date(2024, 2, 13)})
    targets, options = targets_of(model, path, people, days, id="tract", points=20)
    daily = predict(model, targets, options)
    assert daily.select("tract", pl.col("time").dt.day(), "status").rows() == [
        ("001", 12, "ok"),
        ("001", 13, "ok"),
        ("002", 12, "no_weight"),
        ("002", 13, "no_weight"),
    ]
    assert "no value in part of 1 polygons" in targets.warnings[0]
    whole = predict(model, *targets_of(model, path, people, days, points=20, average=True))
    assert whole["mean"][0] == pytest.approx(daily["mean"].mean(), rel=1e-3)


def test_an_unknown_label_and_a_polygon_across_the_date_line_are_refused(model, tmp_path):
    path = write_geojson(tmp_path / "a.json", [shapely.box(179, 0, -179, 1)], tract=["001"])
    with pytest.raises(InputError, match="columns: tract"):
        targets_of(model, path, id="geoid")
    with pytest.raises(InputError, match="date line"):
        targets_of(model, path)
