import io
from datetime import date

import numpy as np
import polars as pl
import pytest
from PIL import Image
from pyproj import Transformer

from app.errors import InputError
from app.maps import tiles
from app.models.predict.prediction import predict
from app.tables import read_targets

DAY = date(2024, 2, 12)
HALF_THE_WORLD = 20_037_508.342789244
CLEAR = 255


def levels(model, z, x, y, statistic="mean", day=DAY, threshold=None):
    """The tile's positions on its color scale."""
    options = tiles.tile_options(model, day, statistic, threshold)
    png = tiles.Tile(model, z, x, y).png(options, tiles.scale_of(model, statistic))
    return np.asarray(Image.open(io.BytesIO(png))).astype(int)


@pytest.mark.parametrize("statistic", ["mean", "sd", "p_exceed"])
def test_pixels_have_the_color_of_the_prediction_at_their_centers(model, statistic):
    z, x, y = 12, 1153, 1611
    drawn = levels(model, z, x, y, statistic, threshold=16)
    row, column = np.random.default_rng(0).integers(0, 256, (2, 200))
    meters = 2 * HALF_THE_WORLD / 2**z
    east, north = (x + (column + 0.5) / 256) * meters, (y + (row + 0.5) / 256) * meters
    to_degrees = Transformer.from_crs(3857, 4326, always_xy=True)
    lon, lat = to_degrees.transform(east - HALF_THE_WORLD, HALF_THE_WORLD - north)
    targets = read_targets(pl.DataFrame({"lon": lon, "lat": lat}), model.layout)
    truth = predict(model, targets, tiles.tile_options(model, DAY, statistic, 16))[statistic].to_numpy()
    scale = tiles.scale_of(model, statistic)
    expected = 254 * np.clip((truth - scale.low) / (scale.high - scale.low), 0, 1)
    shown = drawn[row, column] != CLEAR
    assert shown.mean() > 0.75
    assert np.ptp(expected) > 50
    assert np.median(np.abs(drawn[row, column] - expected)[shown]) < 0.6


def test_neighbors_meet_with_no_seam(model):
    block = np.block([[levels(model, 11, x, y) for x in (575, 576)] for y in (805, 806)]).astype(float)
    block[block == CLEAR] = np.nan
    for picture in (block, block.T):
        steps = np.nanmean(np.abs(np.diff(picture, axis=1)), axis=0)
        assert 0 < steps[255] < 1.5 * max(steps[253:255].max(), steps[256:258].max())


def test_the_png_uses_the_legends_colors(model):
    scale = tiles.scale_of(model, "mean", 0, 8)
    values = np.array([[value for value, _ in scale.stops()] + [-5, 50, np.nan]])
    picture = Image.open(io.BytesIO(scale.png(values, np.zeros(values.shape, bool)))).convert("RGBA")
    pixels = np.asarray(picture)[0]
    colors = [color for _, color in scale.stops()]
    assert [f"#{pixel[:3].tobytes().hex()}" for pixel in pixels[:-1]] == [*colors, colors[0], colors[-1]]
    assert pixels[:, 3].tolist() == [255] * 11 + [0]


def test_far_from_the_monitors_is_clear_and_a_day_after_the_data_is_striped(model):
    assert (levels(model, 9, 10, 10) == CLEAR).all()
    assert (levels(model, 12, 1150, 1610) == CLEAR).mean() < 0.02
    assert (levels(model, 12, 1150, 1610, day=date(2024, 6, 1)) == CLEAR).mean() == 0.25


def test_a_network_across_the_date_line_is_drawn_on_both_sides_only(fit_small):
    model = fit_small((pl.col("lon") + 258.7 + 180) % 360 - 180)
    west, _, east, _ = tiles.bounds_of(model)
    assert 179 < west < 180 < east < 181
    drawn = [(levels(model, 6, x, 25, day=None) != CLEAR).any() for x in (63, 0, 1, 32)]
    assert drawn == [True, True, False, False]


def test_a_model_that_needs_a_column_says_which(fit_small):
    model = fit_small((pl.col("lat") * 1000 % 7).alias("traffic"))
    with pytest.raises(InputError, match="no layer gives: traffic"):
        tiles.tile_options(model, None, "mean", None)
