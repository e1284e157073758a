"""Buffer means beside exactextract, and a tile beside its predictions alone.

    python -m benchmarks.layers_speed DATA_FOLDER [PLACES]

Lurk runs on one thread, as exactextract does. Its time includes opening the file and drawing the buffers.
exactextract gets its polygons ready-made, and whichever of its two strategies is faster on a sample.
"""

import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import rasterio

from app.layers.recipe import Recipe
from app.layers.spec import LayerUse
from app.maps import tiles
from app.models.demo import DEMO_LAYERS, DEMO_OPTIONS, demo_layer_files, demo_readings
from app.models.fit.fitting import fit_model
from app.models.predict.prediction import predict
from app.models.spec import ModelSpec
from app.tables import Layout, read_observations
from benchmarks.layers_peer import buffers, extract
from benchmarks.measuring import print_table, timed

RADII_KM = [0.5, 1.0, 5.0]
STRATEGIES = ("feature-sequential", "raster-sequential")
SAMPLE = 3000
VERTICES = 64
REPEATS = 31


def buffer_means(path: Path, count: int) -> list[str]:
    random = np.random.default_rng(0)
    with rasterio.open(path) as raster:
        west, south, east, north = raster.bounds
        lon, lat = random.uniform(west, east, count), random.uniform(south, north, count)
        core = pl.DataFrame({"x": lon, "y": lat})

        def ours(rows: pl.DataFrame) -> pl.DataFrame:
            recipe = Recipe.from_paths([LayerUse(layer=str(path), radii_km=RADII_KM)])
            return recipe.compute(rows, Layout(geographic=True, has_time=False)).covariates

        ours(core.head(10))  # loads the kernels
        found, our_seconds = timed(partial(ours, core))
        their_seconds, difference = 0.0, 0.0
        for radius, column in zip(RADII_KM, found, strict=True):
            shapes = buffers(lon, lat, radius, raster.crs, VERTICES)
            best = min(
                STRATEGIES, key=lambda how: timed(partial(extract, raster, shapes[:SAMPLE], ["mean"], how))[1]
            )
            rows, seconds = timed(partial(extract, raster, shapes, ["mean"], best))
            their_seconds += seconds
            difference = max(difference, np.abs(column.to_numpy() / [row["mean"] for row in rows] - 1).max())
    times = [f"{our_seconds:.2f} s", f"{their_seconds:.1f} s", f"{their_seconds / our_seconds:.1f}"]
    return [f"{count:,} x {len(RADII_KM)} radii", *times, f"{difference:.3%}"]


def _medians(*works: Callable[[], object]) -> list[float]:
    """In turns, so that a change in the machine's load falls on all alike."""
    rounds = [[timed(work)[1] for work in works] for _ in range(REPEATS)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def tile_cost(name: str, spec: ModelSpec, recipe: Recipe) -> list[str]:
    model = fit_model(read_observations(demo_readings(), DEMO_OPTIONS), spec, recipe=recipe)
    address, options = (11, 576, 805), tiles.tile_options(model, None, "mean", None)
    targets = tiles.Tile(model, *address).targets
    whole, alone = _medians(
        lambda: tiles.Tile(model, *address).png(options, tiles.scale_of(model, "mean")),
        lambda: predict(model, targets, options),
    )
    return [
        name,
        f"{targets.core.height:,}",
        f"{1000 * whole:.1f} ms",
        f"{1000 * alone:.1f} ms",
        f"{whole / alone:.2f}",
    ]


def main(data: Path, count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in demo_layer_files().items():
            (Path(folder) / name.partition(".")[0]).write_bytes(content)
        recipe = Recipe.from_paths(DEMO_LAYERS, Path(folder))
        rows = [
            tile_cost("auto, with layers", ModelSpec(layers=DEMO_LAYERS), recipe),
            tile_cost("lurk, no covariates", ModelSpec(preset="lurk"), Recipe()),
            tile_cost("lur, with layers", ModelSpec(preset="lur", layers=DEMO_LAYERS), recipe),
        ]
    print_table(["Model of the simulated demo", "Predictions", "Tile", "Predictions alone", "Ratio"], rows)
    print()
    os.environ["LURK_THREADS"] = "1"
    row = buffer_means(data / "raleigh_layers" / "gmted_be75.asc", count)
    print_table(["Mean elevation", "Lurk", "exactextract", "Ratio", "Largest difference"], [row])


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 100_000)
