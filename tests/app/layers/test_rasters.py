import numpy as np
import polars as pl
import pytest
import rasterio
import shapely
from pyproj import CRS, Transformer
from rasterio import Affine
from scipy.interpolate import RegularGridInterpolator

from app.errors import InputError
from app.layers.contents import raster, variable
from app.tables import Layout
from tests.app.layers.files import (
    LONLAT,
    cell_shapes,
    centered,
    compute,
    disc,
    overlay_mean,
    places,
    recipe_of,
    seen_from,
    values_of,
    write_raster,
)

TENTHS = Affine(0.1, 0, 10, 0, -0.1, 46)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("crs", "lon", "lat", "cell", "turned", "radii"),
    [
        ("EPSG:4326", 10, 60, 0.01, 0, [0.2, 1, 7]),
        ("EPSG:4326", -100, 70, 0.4, 0, [19, 100, 250]),
        ("EPSG:5070", -78.6, 35.8, 100, 0, [0.03, 0.5, 1.5]),
        ("EPSG:3857", 18, 60, 20_000, 0, [10, 150]),
        ("EPSG:2264", -78.6, 35.8, 300, 30, [0.1, 1.2]),
        ("ESRI:54008", 120, 40, 500, 0, [1, 4]),
        ("EPSG:3413", 0, 89.9, 5000, 0, [60]),
    ],
    ids=["degrees", "far north", "albers", "mercator", "feet, rotated", "sinusoidal", "over the pole"],
)
def test_buffer_means_match_an_overlay_on_the_ground(tmp_path, rng, crs, lon, lat, cell, turned, radii):
    values = rng.uniform(0, 1, (40, 40)) + np.arange(40)[:, None] / 8
    values[rng.random(values.shape) < 0.1] = np.nan
    values[19:21, 19:21] = [[1, 2], [3, 4]]
    transform = centered(crs, lon, lat, cell, 40, turned) @ Affine.translation(0.05, 0.1)
    path = write_raster(tmp_path / "a.tif", values, transform, crs)
    expected = [overlay_mean(values, cell_shapes(transform, 40, 40), lon, lat, r, crs) for r in radii]
    # A cell has one weight, which shows where it is both larger than the buffer and far from square.
    tolerance = [3e-3 if (cell, radius) == (0.4, 19) else 5e-4 for radius in radii]
    assert (np.abs(values_of(path, lon, lat, radii_km=radii).ravel() / expected - 1) < tolerance).all()


def test_values_at_points_match_rasterio_and_scipy(tmp_path, rng):
    values = rng.normal(size=(10, 20))
    path = write_raster(tmp_path / "a.tif", values, TENTHS)
    lon, lat = rng.uniform(10.05, 11.95, 50), rng.uniform(45.05, 45.95, 50)
    with rasterio.open(path) as dataset:
        assert values_of(path, lon, lat).tolist() == [
            v[0] for v in dataset.sample(zip(lon, lat, strict=True))
        ]
    smooth = RegularGridInterpolator((45.95 - 0.1 * np.arange(10), 10.05 + 0.1 * np.arange(20)), values)
    assert values_of(path, lon, lat, interpolation="bilinear") == pytest.approx(smooth((lat, lon)))


def test_bilinear_leaves_out_cells_with_no_data(tmp_path):
    path = write_raster(tmp_path / "a.tif", [[1.0, -9999], [3, -9999]], TENTHS, nodata=-9999)
    found = values_of(path, [10.09, 10.11, 10.01], [45.9, 45.9, 45.99], interpolation="bilinear")
    assert found == pytest.approx([2, np.nan, 1], nan_ok=True)


def test_class_shares_match_an_overlay_and_an_absent_class_is_exactly_zero(tmp_path, rng):
    values = rng.choice(np.array([11, 21, 42], "uint8"), (30, 30))
    values[:, 0] = 90
    transform = centered("EPSG:5070", -78.6, 35.8, 30, 30)
    path = write_raster(tmp_path / "cover.tif", values, transform, "EPSG:5070")
    shares = compute(path, -78.6, 35.8, measure="shares", radii_km=[0.2]).covariates.row(0, named=True)
    cells = cell_shapes(transform, 30, 30)
    for kind in (11, 21, 42):
        expected = overlay_mean((values == kind) * 1.0, cells, -78.6, 35.8, 0.2, "EPSG:5070")
        assert shares[f"cover_share_{kind}_200m"] == pytest.approx(expected, rel=1e-3)
    assert shares["cover_share_90_200m"] == 0
    grouped = compute(
        path, -78.6, 35.8, classes={"wet": [11, 90], "dry": [21, 42]}, radii_km=[0.2]
    ).covariates
    assert grouped["cover_share_wet_200m"][0] == pytest.approx(shares["cover_share_11_200m"])
    assert sum(grouped.row(0)) == pytest.approx(1)


def test_a_sum_counts_each_cell_by_the_share_that_is_covered(tmp_path, rng):
    people = rng.uniform(0, 100, (10, 20))
    path = write_raster(tmp_path / "a.tif", people, TENTHS)
    cells = seen_from(11, 45.5, cell_shapes(TENTHS, 10, 20))
    expected = people.ravel() @ (shapely.area(shapely.intersection(cells, disc(25))) / shapely.area(cells))
    assert values_of(path, 11, 45.5, measure="sum", radii_km=[0, 25])[0] == pytest.approx(
        [0, expected], rel=1e-3
    )


def test_radius_zero_is_the_value_and_a_point_off_the_raster_stays_as_a_blank(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.arange(200.0).reshape(10, 20), TENTHS)
    computed = compute(path, [10.25, 30, np.nan, 9.99], [45.85, 45.5, 45.5, 45.95], radii_km=[0, 2])
    assert computed.covariates.rows() == [(22, 22), (None, None), (None, None), (None, 0)]
    assert any("2 of 4 rows lie off the layer" in warning for warning in computed.warnings)
    assert any("1 of 4 rows have a buffer that passes" in warning for warning in computed.warnings)
    assert np.isnan(values_of(path, 9.99, 45.95, radii_km=[2], min_coverage=0.5))


def test_a_flat_raster_gives_a_constant(tmp_path, rng):
    path = write_raster(tmp_path / "a.tif", np.full((10, 20), 0.1), TENTHS)
    assert set(values_of(path, rng.uniform(10, 12, 500), rng.uniform(45, 46, 500), radii_km=[7])) == {0.1}


@pytest.mark.parametrize("west", [-180, 0])
def test_buffers_cross_the_seam_of_a_global_raster(tmp_path, rng, west):
    values = rng.uniform(size=(20, 360))
    path = write_raster(tmp_path / "a.tif", values, Affine(1, 0, west, 0, -1, 20))
    turned = np.roll(values, 10, axis=1)[:, :20]
    cells = cell_shapes(Affine(1, 0, west - 10, 0, -1, 20), 20, 20)
    for lon in (west + 0.1, west + 359.9):
        expected = overlay_mean(turned, cells, lon, 10.2, 120)
        assert values_of(path, lon, 10.2, radii_km=[120]) == pytest.approx(expected, rel=1e-3)


def test_a_buffer_that_the_grid_cannot_draw_is_blank(tmp_path):
    polar = write_raster(tmp_path / "a.tif", np.ones((10, 360)), Affine(1, 0, -180, 0, -1, 90))
    assert np.isnan(values_of(polar, 0, 89.9, radii_km=[50]))
    world = Affine(400_750.17, 0, -20_037_508.34, 0, -400_750.17, 2e6)
    torn = write_raster(tmp_path / "b.tif", np.arange(1000.0).reshape(10, 100), world, "EPSG:3857")
    assert np.isnan(values_of(torn, 179.9, 0, radii_km=[50]))


def test_a_large_raster_is_read_by_window_and_no_row_depends_on_another(tmp_path, rng, monkeypatch):
    values = rng.uniform(size=(1100, 1100)).astype("float32")
    path = write_raster(tmp_path / "a.tif", values, Affine(0.001, 0, 10, 0, -0.001, 46), tiled=True)
    lon, lat = np.r_[10.512, rng.uniform(10, 11.1, 30)], np.r_[45.488, rng.uniform(44.9, 46, 30)]
    use = {"radii_km": [0, 0.5, 30], "interpolation": "bilinear"}
    whole = values_of(path, lon, lat, **use)
    block = Affine(0.001, 0, 10.5, 0, -0.001, 45.5)
    on_the_corner = overlay_mean(values[500:525, 500:525], cell_shapes(block, 25, 25), 10.512, 45.488, 0.5)
    assert whole[0, 1] == pytest.approx(on_the_corner, rel=1e-3)

    monkeypatch.setattr(variable, "CELLS_AT_ONCE", 10_000)
    read, sizes = raster.RasterBand._read, []
    monkeypatch.setattr(raster.RasterBand, "_read", lambda *a: sizes.append((out := read(*a)).size) or out)
    assert (values_of(path, lon, lat, **use) == whole).all()
    assert 0 < max(sizes) <= variable.TILE**2
    assert (np.vstack([values_of(path, lon[i], lat[i], **use) for i in range(5)]) == whole[:5]).all()


def test_scale_offset_bands_and_undeclared_codes(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.array([[[1, 2]], [[10, -999]]], "int16"), TENTHS)
    with rasterio.open(path, "r+") as dataset:
        dataset.scales, dataset.offsets = (1, 0.5), (0, 100)
    computed = compute(path, [10.05, 10.15], 45.95, band=2, options={"missing": [-999]})
    assert computed.covariates.to_dict(as_series=False) == {"a_2": [105, None]}
    with pytest.raises(InputError, match="Set `band`"):
        recipe_of(path)


def test_an_ascii_grid_takes_its_prj_or_a_given_crs(tmp_path):
    path = tmp_path / "height.asc"
    path.write_text(
        "ncols 2\nnrows 2\nxllcenter 10\nyllcenter 45\ncellsize 1\nNODATA_value -1\n1 2.1\n3 -1\n"
    )
    with pytest.raises(InputError, match="give `crs`"):
        recipe_of(path)
    lon, lat, expected = [9.6, 10.6, 9.6, 11], [46.4, 45.6, 45.4, 45], [1, 2.1, 3, np.nan]
    assert values_of(path, lon, lat, options={"crs": "EPSG:4326"}) == pytest.approx(expected, nan_ok=True)
    path.with_suffix(".prj").write_text(CRS(4326).to_wkt("WKT1_ESRI"))
    assert values_of(path, lon, lat) == pytest.approx(expected, nan_ok=True)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_world_file_places_a_plain_tiff(tmp_path):
    path = write_raster(tmp_path / "a.tif", [[1.0, 2.0]], None, None)
    with pytest.raises(InputError, match="not georeferenced"):
        recipe_of(path)
    path.with_suffix(".tfw").write_text("1\n0\n0\n-1\n10.5\n45.5\n")
    assert values_of(path, [10.01, 11.01], 45.01, options={"crs": "EPSG:4326"}).tolist() == [1, 2]


def test_meters_called_degrees_are_refused(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.ones((2, 2)), Affine(30, 0, 1.5e6, 0, -30, 1.6e6))
    with pytest.raises(InputError, match="in meters"):
        recipe_of(path)


def test_a_projected_table_needs_a_crs_and_then_gets_the_same_values(tmp_path, rng):
    recipe = recipe_of(write_raster(tmp_path / "a.tif", rng.uniform(size=(10, 20)), TENTHS), radii_km=[9])
    x, y = Transformer.from_crs(4326, 32632, always_xy=True).transform(11, 45.5)
    core = pl.DataFrame({"x": [x / 1000], "y": [y / 1000]})
    found = recipe.compute(core, Layout(geographic=False, has_time=False, crs="EPSG:32632"))
    assert found.covariates.item() == pytest.approx(
        recipe.compute(places(11, 45.5), LONLAT).covariates.item()
    )
    with pytest.raises(InputError, match="with `crs`"):
        recipe.compute(core, Layout(geographic=False, has_time=False))
