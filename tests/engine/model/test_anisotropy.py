"""Geometric anisotropy against a rotation and a stretch of the coordinates."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import lurk
from benchmarks.measuring import quietly
from benchmarks.simulated import OPTIONS, table
from engine.data import Data
from engine.model.anisotropy import Anisotropy
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.neighbors.nearest import nearest_earlier
from engine.solvers.exact import Exact
from engine.solvers.response import Response


def straightened(places, ratio, azimuth):
    """Coordinates in which the field is isotropic."""
    sin, cos = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    return np.column_stack([places @ [sin, cos] / np.sqrt(ratio), places @ [cos, -sin] * np.sqrt(ratio)])


@pytest.mark.parametrize("form", ["metric", "separable"])
@pytest.mark.parametrize("ratios", [(1.0, 1.0), (3.0, 1.0), (0.5, 2.5), (1.0, 0.2)])
def test_it_is_the_isotropic_part_in_straightened_coordinates_and_has_its_gradient(form, ratios):
    random = np.random.default_rng(0)
    points = random.uniform(0, [60, 60, 5], (40, 3))
    part = Part(0.8, 20.0, 2.0, form, "matern15", anisotropy=Anisotropy(*ratios))
    moved = np.column_stack([straightened(points[:, :2], *part.anisotropy.describe().values()), points[:, 2]])
    expected = Covariance.of(replace(part, anisotropy=None)).between(moved, moved)
    np.testing.assert_allclose(Covariance.of(part).between(points, points), expected, rtol=1e-10)

    data = Data.merged(points, random.normal(size=40), np.empty((40, 0)))
    model = Model(field=Covariance.of(part), observation=Observation.of(0.2))
    parameters = model.within({})
    for solver in (Exact(data), Response(data, nearest_earlier(data.points, 8))):
        steps = 1e-5 * np.eye(len(parameters.logs))
        ahead, behind = (
            np.array(
                [solver.whiten(model.with_values(parameters.values_at(logs))).gram.deviance for logs in way]
            )
            for way in (parameters.logs + steps, parameters.logs - steps)
        )
        found = solver.gradient(solver.whiten(model)).by(parameters.names).gradient
        np.testing.assert_allclose(found, (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-4)


@pytest.fixture(scope="module")
def readings():
    random, (site, day) = np.random.default_rng(1), np.divmod(np.arange(70 * 20), 20)
    places = random.uniform(-50, 50, (70, 2))
    moved = straightened(places, 4.0, 60.0)
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(moved[:, None] - moved, axis=2) / 40))
    value = (root @ random.standard_normal((70, 20))).ravel() + 0.1 * random.standard_normal(len(site))
    return table(places, site, day, {"value": value})


@pytest.mark.parametrize(("preset", "on_globe"), [("lurk", False), ("lurk", True), ("auto", False)])
def test_a_fit_finds_the_direction_and_predicts_better_for_it(readings, preset, on_globe, tmp_path):
    options = OPTIONS
    if on_globe:
        place = {"lon": 10 + pl.col("x") / 111.2 / np.cos(np.radians(50)), "lat": 50 + pl.col("y") / 111.2}
        readings, options = readings.with_columns(**place).drop("x", "y"), {"columns": {"value": "value"}}
    train, test = readings.filter(pl.col("site_id") >= 15), readings.filter(pl.col("site_id") < 15)
    errors = []
    for anisotropy in (False, True):
        lurk.fit(
            train, options=options, preset=preset, transform="none", anisotropy=anisotropy, warn=quietly
        ).save(tmp_path / "model")
        model = lurk.load(tmp_path / "model")
        errors.append((model.predict(test, warn=quietly)["mean"] - test["value"]).std())
    found = max(model.summary.covariance.parts, key=lambda part: part.variance).parameters
    assert found["anisotropy_ratio"] == pytest.approx(4.0, rel=0.3)
    assert found["azimuth_degrees"] == pytest.approx(60, abs=6)
    assert errors[1] < 0.95 * errors[0]
