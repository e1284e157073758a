import polars as pl
import pytest

from app.layers.recipe import Recipe
from app.models.demo import DEMO_LAYERS, DEMO_OPTIONS, demo_layer_files, demo_readings
from app.models.fit.fitting import fit_model
from app.models.spec import ModelSpec
from app.tables import ReadOptions, read_observations


@pytest.fixture(scope="session")
def layer_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layers")
    for name, content in demo_layer_files().items():
        (folder / name.partition(".")[0]).write_bytes(content)
    return folder


@pytest.fixture(scope="session")
def model(layer_folder):
    """The demo's model."""
    recipe = Recipe.from_paths(DEMO_LAYERS, layer_folder)
    observations = read_observations(demo_readings(), DEMO_OPTIONS)
    return fit_model(observations, ModelSpec(layers=DEMO_LAYERS), recipe=recipe)


@pytest.fixture(scope="session")
def fit_small():
    """Fits ten days of the demo's readings, after some changes to their columns."""

    def fit(*changes: pl.Expr, drop=(), days=10, **options):
        readings = demo_readings().head(60 * days).with_columns(*changes).drop(drop)
        observations = read_observations(readings, ReadOptions(columns={"value": "no2"}, **options))
        always = list(observations.layout.covariates)
        return fit_model(observations, ModelSpec(preset="lurk", neighbors=8, always=always))

    return fit
