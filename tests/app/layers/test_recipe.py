import subprocess
import sys

import numpy as np
import pytest
import shapely
from rasterio import Affine

from app.errors import InputError
from app.layers.measure import gridded
from app.layers.read.files import read_layer
from app.layers.read.survey import survey
from app.layers.recipe import Recipe, find_on_disk
from app.layers.spec import LayerUse
from tests.app.layers.files import (
    LONLAT,
    compute,
    places,
    recipe_of,
    series,
    write_geojson,
    write_netcdf,
    write_raster,
)

DEGREES = Affine(1, 0, 0, 0, -1, 2)
CORE = places([0.5, 1.2, 0.5], [0.5, 1.4, 0.5], ["2020-01-01", "2020-01-01", "2020-01-02"])


@pytest.fixture
def folder(tmp_path):
    write_raster(tmp_path / "people.tif", [[-3.0, 0], [3, 8]], DEGREES)
    write_geojson(tmp_path / "roads.json", [shapely.LineString([(0, 0), (2, 2)])], kind=["a"], lanes=[2])
    write_netcdf(tmp_path / "heat.nc", series(np.arange(8).reshape(2, 2, 2), [0, 1], [0.5, 1.5], [0.5, 1.5]))
    return tmp_path


@pytest.fixture
def recipe(folder):
    uses = [
        LayerUse(layer="people.tif", radii_km=[0.25, 80], transform="log"),
        LayerUse(layer="roads.json", radii_km=[1, 50], by="kind"),
        LayerUse(layer="heat.nc", fill_from="people.tif"),
    ]
    return Recipe.from_paths(uses, folder)


def test_a_recipe_keeps_only_what_is_asked_of_it(recipe):
    assert recipe.names == [
        "log_people_mean_250m",
        "log_people_mean_80km",
        "roads_length_a_1km",
        "roads_length_a_50km",
        "heat",
    ]
    kept = recipe.only(["roads_length_a_50km", "a column of the table"])
    assert list(kept.layers) == ["roads.json"]
    everything = recipe.compute(CORE, LONLAT).covariates
    assert kept.compute(CORE, LONLAT).covariates.equals(everything.select("roads_length_a_50km"))
    assert not recipe.only([])
    assert recipe.compute(CORE.clear(), LONLAT).covariates.shape == (0, 5)


def test_a_static_covariate_is_computed_once_for_each_place(recipe, monkeypatch):
    asked, from_grid = [], gridded.from_grid

    def counted(use, covariates, variable, queries, **keys):
        asked.append(queries.place.size)
        return from_grid(use, covariates, variable, queries, **keys)

    monkeypatch.setattr(gridded, "from_grid", counted)
    recipe.compute(CORE.vstack(CORE), LONLAT)
    assert asked == [2, 3]


def test_members_carry_the_layers_and_no_path(recipe, folder):
    expected = recipe.compute(CORE, LONLAT).covariates
    members = recipe.to_members()
    assert not any(folder.name.encode() in content for content in members.values())
    for path in list(folder.iterdir()):
        path.unlink()
    assert Recipe.from_members(members).compute(CORE, LONLAT).covariates.equals(expected)


def test_linked_layers_must_be_where_and_as_they_were(recipe, folder):
    members = recipe.to_members(carry=False)
    found = Recipe.from_members(members, find_on_disk)
    assert found.compute(CORE, LONLAT).covariates.equals(recipe.compute(CORE, LONLAT).covariates)
    with pytest.raises(InputError, match="does not carry its layer 'people'"):
        Recipe.from_members(members)
    write_raster(folder / "people.tif", [[1.0]], DEGREES)
    with pytest.raises(InputError, match="has changed"):
        Recipe.from_members(members, find_on_disk)


def test_damaged_members_are_refused(recipe):
    members = recipe.to_members()
    for name in members:
        with pytest.raises(InputError, match="damaged"):
            Recipe.from_members(members | {name: b"nonsense"}).compute(CORE, LONLAT)


def test_transforms_leave_a_counted_blank_where_they_are_undefined(folder):
    lon, lat = [0.5, 1.5, 0.5, 1.5], [1.5, 1.5, 0.5, 0.5]
    logs = compute(folder / "people.tif", lon, lat, transform="log")
    assert logs.covariates["log_people"].to_list() == [
        None,
        0,
        pytest.approx(np.log(4)),
        pytest.approx(np.log(9)),
    ]
    assert logs.warnings == ("Layer 'people': 1 of 4 rows have a value too low for `log`, and are blank.",)
    assert (
        compute(folder / "people.tif", lon, lat, transform="log", offset=0).covariates.null_count().item()
        == 2
    )
    assert compute(folder / "people.tif", 1.5, 0.5, transform="sqrt").covariates.item() == np.sqrt(8)


@pytest.mark.parametrize(
    ("file", "use", "message"),
    [
        ("people.tif", {"measure": "length"}, "has no `length`"),
        ("people.tif", {"measure": "mean"}, "needs `radii_km`"),
        ("people.tif", {"measure": "value", "radii_km": [1]}, "no use for `radii_km`"),
        ("people.tif", {"classes": ["forest"], "radii_km": [1]}, "are numbers"),
        ("roads.json", {"by": "Kind"}, "Its columns: kind, lanes"),
        ("roads.json", {"classes": ["a"]}, "needs `by`"),
        ("roads.json", {"by": "kind", "classes": ["b"]}, "'kind' holds: a"),
        ("roads.json", {"attribute": "kind", "radii_km": [1]}, "holds text"),
        ("people.tif", {"options": {"period": "year"}}, "geotiff has no use for `period`"),
        ("absent.tif", {}, "Cannot read the layer absent.tif"),
    ],
)
def test_a_use_that_its_layer_cannot_serve_says_what_to_change(folder, file, use, message):
    with pytest.raises(InputError, match=message):
        recipe_of(folder / file, **use).compute(CORE, LONLAT)


def test_two_uses_cannot_make_one_name(folder):
    with pytest.raises(InputError, match="both make 'people'"):
        Recipe.from_paths(
            [LayerUse(layer="people.tif"), LayerUse(layer="people.tif", interpolation="bilinear")], folder
        )


def test_a_survey_says_how_a_file_was_read_and_suspects_codes(folder):
    found = survey(read_layer(write_raster(folder / "a.tif", [[-9999.0, 4], [np.nan, 1]], DEGREES)))
    assert found.bbox == (0, 0, 2, 2)
    assert (found.variables[0].maximum, found.variables[0].missing_share) == (4, 0.25)
    assert found.variables[0].cell_km == pytest.approx(111, abs=0.2)
    assert "`missing`: [-9999]" in found.warnings[0]
    heat = survey(read_layer(folder / "heat.nc")).variables[0]
    assert (str(heat.start), str(heat.end), heat.period, heat.unit) == (
        "2020-01-01",
        "2020-01-02",
        "day",
        "K",
    )


def test_a_model_with_no_layers_does_not_load_the_gis_libraries():
    code = "import sys, app.layers.recipe; print(*{'rasterio', 'shapely', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
