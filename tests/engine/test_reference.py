"""The kernels against the numbers of established R packages."""

import json
from pathlib import Path

import numpy as np
import pytest

from engine.compute.networks import propagate
from engine.data import Data
from engine.estimate.selection.penalties import path
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.predict.network_variance import selected_inversion, solved_variance
from engine.predict.rf_full import observed_block
from engine.solvers.conditionals import condition_last
from engine.solvers.exact import Exact
from engine.solvers.response import Response
from engine.solvers.sgv import SparseGeneral, latent_rule

FOLDER = Path(__file__).parent / "reference"
VECCHIA = json.loads((FOLDER / "vecchia.json").read_text())
PATHS = json.loads((FOLDER / "penalized_paths.json").read_text())

N = VECCHIA["n_observed"]
POINTS, DESIGN = np.array(VECCHIA["coordinates"]), np.array(VECCHIA["design"])
COLUMNS = np.column_stack([VECCHIA["value"], DESIGN[:N]])
RESIDUAL = COLUMNS[:, 0] - DESIGN[:N] @ VECCHIA["beta"]
COVARIANCE = Covariance.of(Part(VECCHIA["variance"], VECCHIA["range_km"], VECCHIA["range_days"]))
MODEL = Model(field=COVARIANCE, observation=Observation.of(VECCHIA["nugget"]))


def padded(rows, fill, dtype):
    width = max(map(len, rows))
    return np.array([row + [fill] * (width - len(row)) for row in rows], dtype)


def in_order(order):
    data = Data.merged(POINTS[:N], COLUMNS[:, 0], COLUMNS[:, 1:])
    position = {tuple(point): k for k, point in enumerate(data.points)}
    return data.take(np.array([position[tuple(point)] for point in POINTS[order]]))


ORDER = np.array(VECCHIA["sgv"]["order"])
NEIGHBORS, LATENT = (
    padded(VECCHIA["sgv"]["neighbors"], -1, np.int32),
    padded(VECCHIA["sgv"]["latent"], False, bool),
)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("exact", Exact),
        ("response", lambda data: Response(data, NEIGHBORS)),
        ("sgv", lambda data: SparseGeneral(data, NEIGHBORS, LATENT)),
    ],
)
def test_log_likelihood(name, make):
    deviance = make(in_order(ORDER).less(np.array(VECCHIA["beta"]))).whiten(MODEL).gram.deviance
    assert -deviance / 2 == pytest.approx(VECCHIA[name]["log_likelihood"], abs=1e-8)


def test_latent_rule():
    assert np.array_equal(latent_rule(NEIGHBORS), LATENT)


def test_gram_matrix_of_the_pseudo_data():
    pseudo = np.vstack(SparseGeneral(in_order(ORDER), NEIGHBORS, LATENT).pseudo_data(MODEL))
    np.testing.assert_allclose(pseudo.T @ pseudo, VECCHIA["sgv"]["pseudo_data_gram"], rtol=0, atol=1e-8)


def test_rf_full():
    expected = VECCHIA["rf_full"]
    order, stacked = np.array(expected["order"]), padded(expected["neighbors"], -1, np.int32)
    neighbors, points = np.where(stacked >= N, stacked - N, stacked), POINTS[order]
    noise = np.full(N, VECCHIA["nugget"])
    observed, means = observed_block(
        COVARIANCE, points[:N], noise, neighbors[:N], stacked[:N] >= N, RESIDUAL[order[:N], None]
    )
    targets = condition_last(COVARIANCE, points, neighbors[N:])
    nodes = np.argsort(order)[N:]

    mean = propagate(targets, np.vstack([means, np.zeros((len(nodes), 1))]))[nodes, 0]
    solved = solved_variance(observed, targets, np.arange(len(nodes) + 1), nodes, np.ones(len(nodes)), 0.0)
    known = selected_inversion(COVARIANCE, points[:N], observed)
    selected = selected_inversion(COVARIANCE, points, targets, observed, known)[nodes - N, -1]

    np.testing.assert_allclose(mean, expected["residual_mean"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(solved, expected["latent_variance"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(selected, expected["latent_variance"], rtol=0.01)


@pytest.mark.parametrize(
    ("key", "penalty"),
    [("scad", "scad"), ("mcp", "mcp"), ("lasso", "lasso"), ("elastic_net_half", "elastic_net")],
)
def test_penalized_path(key, penalty):
    design, value = np.array(PATHS["design"]), np.array(PATHS["value"])
    standard = (design - design.mean(axis=0)) / design.std(axis=0)
    n = len(value)
    slopes = path(standard.T @ standard / n, standard.T @ value / n, penalty, np.array(PATHS["lambda"]), 1e-9)
    slopes /= design.std(axis=0)
    found = np.column_stack([value.mean() - slopes @ design.mean(axis=0), slopes])
    np.testing.assert_allclose(found, PATHS[key], rtol=0, atol=1e-4)
