"""Sources beyond the reference, against dense algebra on the model's own definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from engine.data import Data, parted, pooled
from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.adaptive.sources import fit_pooled
from engine.estimate.fit import Settings
from engine.model.calibration import Calibration
from engine.model.covariance import Covariance
from engine.model.transform import Transform
from engine.neighbors import knots
from engine.neighbors.by_parts import PartNeighbors
from engine.neighbors.monitors import Monitors
from engine.places import source_of, with_source
from engine.predict.contract import streams_for
from engine.presets.auto import fit_auto, inputs_for, starting_terms
from engine.presets.exact import fit_exact_auto
from engine.types import silent
from tests.engine import specification as spec

SAME_SCALE = Calibration(
    name="sensor",
    transform=Transform("none"),
    center=0.0,
    level=0.0,
    slopes=np.ones(1),
    covariance=np.zeros((1, 1)),
    means=np.empty(0),
    pairs=0,
    collocated=0,
)
SETTINGS = Settings(unpenalized=np.ones(1, bool), neighbors=150, screen=False, sources=(SAME_SCALE,))


@pytest.fixture(scope="module")
def rows():
    """Points, sources and values. Two of the sensors stand at monitors, and one has replicates."""
    random = np.random.default_rng(0)
    reference, sensors = spec.panel(random, 5, 8), spec.panel(random, 6, 8)
    beside = reference[np.isin(reference[:, 0], np.unique(reference[:, 0])[:2])]
    points = np.vstack([reference, sensors, beside, sensors[:3]])
    source = (np.arange(len(points)) >= len(reference)).astype(int)
    whole = Covariance(spec.THREE_PARTS.field.parts + spec.SITE_FIELD.parts)
    value = spec.simulate(random, whole, 0.03, points)
    return points, source, value + source * (0.5 + spec.simulate(random, whole, 0.05, points) / 2)


@pytest.fixture(scope="module")
def readings(rows):
    points, source, value = rows
    own, ones = source == 0, np.ones((len(points), 1))
    others = Data.merged(with_source(points[~own], 1), value[~own], ones[~own], kind=source[~own])
    return Data.merged(points[own], value[own], ones[own]), others


def dense(model, first, first_source, second, second_source):
    """Every part, each among the readings that have it."""
    total = np.zeros((len(first), len(second)))
    for covariance in (model.field, *(one.covariance for one in model.site_fields)):
        for part in covariance.parts:
            have = np.outer(first_source == part.source, second_source == part.source) if part.source else 1
            total += have * spec.covariance_matrix(Covariance.of(part), first, second)
    return total


def started(readings, neighbors):
    data = pooled(*readings, 1)
    marginal, settings = Marginal(data, neighbors=neighbors), replace(SETTINGS, unpenalized=np.ones(2, bool))
    inputs = inputs_for(data, marginal, settings, plain=True)
    model = starting_terms(inputs, marginal, settings).with_values({"nugget (source 1)": 0.11})
    return marginal, inputs, model


def test_pooling_loses_nothing(readings):
    for before, after in zip(readings, parted(pooled(*readings, 1), 1, width=3), strict=True):
        np.testing.assert_array_equal(after.points, before.points)
        for old, new in zip(before.unmerged(), after.unmerged(), strict=True):
            np.testing.assert_array_equal(new, old)


def test_full_conditioning_gives_the_likelihood_of_all_rows(rows, readings):
    (points, source, value), (marginal, inputs, model) = rows, started(readings, 150)
    design = np.column_stack([np.ones(len(source)), source])
    matrix = dense(model, points, source, points, source) + np.diag(model.observation.by_kind[source])
    matrix += model.trend.ridge.vague_variance * design @ design.T
    found = marginal.solver(model, inputs).whiten(model).gram.deviance
    assert found == pytest.approx(spec.deviance(matrix, value - marginal.center), abs=1e-5)


def test_the_gradient_is_that_of_differences(readings):
    marginal, inputs, model = started(readings, 9)
    solver = marginal.solver(model, inputs)
    whitened = solver.whiten(model)
    unknowns = whitened.gram.unknowns
    score = solver.gradient(whitened) + whitened.gram.prior.score(unknowns.mean, unknowns.covariance)
    differences = spec.differences(lambda one: solver.whiten(one).gram.deviance, model)
    assert {"discrepancy 1.range_km", "device 1.variance", "nugget (source 1)"} <= set(model.values)
    np.testing.assert_allclose(score.by(list(model.values)).gradient, differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("fit", [fit_auto, fit_exact_auto])
def test_means_sums_and_draws_are_those_of_dense_kriging(rows, readings, fit):
    points, source, value = rows
    posterior = fit_pooled(lambda data, settings: fit(data, settings, silent), *readings, SETTINGS).posterior
    model, at_sensor = posterior.model, points[source == 1][0, :2]
    targets = np.array([[50.0, 50, 3], [50, 50, 4], [*points[0, :2], 9], [*at_sensor, 2], [*at_sensor, 3]])
    none, design = np.zeros(len(targets), int), np.column_stack([np.ones(len(source)), source])
    precision = np.linalg.inv(
        dense(model, points, source, points, source) + np.diag(model.observation.by_kind[source])
    )
    weights, uncertainty = (
        dense(model, targets, none, points, source) @ precision,
        np.linalg.inv(design.T @ precision @ design),
    )
    loads = [1, 0] - weights @ design
    mean = weights @ value + loads @ uncertainty @ design.T @ precision @ value
    joint = dense(model, targets, none, targets, none) - weights @ dense(model, points, source, targets, none)
    joint += loads @ uncertainty @ loads.T

    for one in (posterior, posterior.given(posterior.data)):
        found = one.at(targets, np.ones((len(targets), 1)), "pointwise")
        np.testing.assert_allclose(found.mean, mean, atol=1e-4)
        np.testing.assert_allclose(found.variance, np.diag(joint), rtol=1e-3)
    np.testing.assert_allclose(found.noise, model.observation.by_kind[0])
    sums = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, -1, 2]])
    np.testing.assert_allclose(
        found.variance_of_sums(sparse.csr_array(sums)), np.diag(sums @ joint @ sums.T), rtol=1e-3
    )
    draws = np.hstack([found.draws(streams_for(0, 0, block)) for block in range(250)])
    scale = np.sqrt(np.outer(np.diag(joint), np.diag(joint)))
    assert np.abs((np.cov(draws) - joint) / scale).max() < 0.1


def test_a_crowd_of_sensors_leaves_room_for_the_monitors():
    random = np.random.default_rng(1)
    sensors, monitors = spec.panel(random, 400, 3, missing=0, km=10), spec.panel(random, 4, 3, missing=0)
    points = np.vstack([with_source(sensors, 1), with_source(monitors, 0)])
    points = points[np.argsort(points[:, -1], kind="stable")]
    network = Monitors(points)
    targets, _ = network.locate(with_source(np.array([[5.0, 5, 1]]), 0))
    (found,) = PartNeighbors(network, spec.THREE_PARTS.field).around(targets, 46)
    same_day = points[found][points[found, -1] == 1]
    assert np.bincount(source_of(same_day))[0] == 4


def test_devices_beyond_the_knots_take_a_knot_of_their_own_source(readings, monkeypatch):
    monkeypatch.setattr(knots, "DEVICES", 3)
    marginal, _, model = started(readings, 9)
    (site_field,), sites = model.site_fields, marginal.monitors.places
    assert np.bincount(source_of(site_field.knots)).tolist() == [5, 3]
    np.testing.assert_array_equal(
        source_of(site_field.knots[knots.knot_of(site_field, sites)]), source_of(sites)
    )
