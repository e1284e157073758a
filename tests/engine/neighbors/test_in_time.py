"""The neighbor sets of the preset `dnngp` against brute force."""

import numpy as np
import pytest

from engine.estimate.mcmc.arrangements import Network
from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.neighbors.eligible import AdaptiveSets
from engine.neighbors.in_time import chooser, simple_sets
from engine.neighbors.informative import most_informative
from engine.neighbors.monitors import Monitors
from engine.neighbors.reference import Reference
from engine.solvers.conditionals import Sets, condition
from tests.engine import specification as spec
from tests.engine.gneiting_truth import gneiting, panel

_random = np.random.default_rng(0)
_lattice = [(x, y) for x in range(4) for y in range(4)]
_uneven = panel(_random.uniform(0, 4, (14, 3)), np.cumsum(_random.integers(1, 4, 22)))
LAYOUTS = {
    "lattice": panel(_lattice, range(18)),
    "gaps": _uneven[_random.uniform(size=len(_uneven)) < 0.7],
    "scattered": _random.uniform(0, 5, (250, 3)),
    "no time": panel(_random.uniform(0, 5, (120, 2)), [0]),
}


def reference_of(name):
    return Reference.of_readings(Monitors(LAYOUTS[name]))


def brute_force(points, m, part):
    """By log correlation, which does not underflow. The lower index wins a tie."""
    h = np.linalg.norm(points[:, None, :-1] - points[None, :, :-1], axis=2)
    psi = 1 + ((points[:, None, -1] - points[None, :, -1]) / part.range_days) ** 2
    d = np.sqrt(2 * part.smoothness) * h / part.range_km / psi ** (part.interaction / 2)
    shape = {0.5: 1, 1.5: 1 + d, 2.5: 1 + d + d**2 / 3}[part.smoothness]
    cost = part.interaction * np.log(psi) + d - np.log(shape)
    return [set(np.argsort(cost[i, :i], kind="stable")[:m].tolist()) for i in range(len(points))]


def as_sets(neighbors):
    return [set(row[row >= 0].tolist()) for row in neighbors]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("m", [1, 9, 25])
def test_adaptive_sets_equal_brute_force_for_random_parameters(layout, m):
    reference, random = reference_of(layout), np.random.default_rng(m)
    adaptive = AdaptiveSets(reference, m)
    for _ in range(15):
        ranges = np.exp(random.uniform(-4, 4, 2))
        shape = str(random.choice(["exponential", "matern15", "matern25"]))
        part = Part(1.0, *ranges, "gneiting", shape, interaction=random.uniform(0.001, 1))
        assert as_sets(adaptive(part)) == brute_force(reference.points, m, part)


def test_the_papers_rectangles_would_miss_some_neighbors():
    """Far away, Gneiting's covariance rises with the lag."""
    reference, m = reference_of("lattice"), 25
    part = Part(1.0, 0.1, 1.0, "gneiting", interaction=1.0)
    lags = reference.points[-1] - reference.points[:-1]
    h, u = np.hypot(lags[:, 0], lags[:, 1]), lags[:, 2]
    found = AdaptiveSets(reference, m)(part)[-1]
    assert set(found.tolist()) == brute_force(reference.points, m, part)[-1]
    assert max(np.sum((h <= h[j]) & (u <= u[j])) for j in found) > m


@pytest.mark.parametrize("days", [30, 300])
def test_eligible_sets_stay_small_however_long_the_record(days):
    reference = Reference.of_readings(Monitors(panel(_lattice, range(days))))
    assert AdaptiveSets(reference, 9).size < 6 * 9 * len(reference)


def test_simple_sets_are_those_of_the_paper():
    sites, q = 12, 3
    points = panel(np.random.default_rng(1).uniform(size=(sites, 2)), range(6))
    reference = Reference.of_readings(Monitors(points))
    places, found = reference.points[:sites, :2], as_sets(simple_sets(reference, q * q))
    for i in range((q - 1) * sites, len(reference)):
        day, site = divmod(i, sites)
        order = np.argsort(np.linalg.norm(places - places[site], axis=1))
        expected = {(day - k) * sites + j for k in range(1, q) for j in order[:q]}
        expected |= {day * sites + j for j in order[order < site][:q]}
        assert found[i] == expected if site >= q else expected <= found[i]
        assert max(found[i]) < i


def test_informative_sets_are_the_greedy_choice():
    random, values = np.random.default_rng(2), (1.0, 2.0, 1.0, 0.5)
    points, queries, noise = (
        random.uniform(0, 5, (21, 3)),
        random.uniform(0, 5, (5, 3)),
        random.uniform(0, 1, 21),
    )
    covariance = Covariance.of(Part(*values[:3], "gneiting", interaction=values[3]))
    found = most_informative(
        covariance, queries, points, noise, np.tile(np.arange(21, dtype=np.int32), (5, 1)), 6
    )
    matrix = gneiting(points, points, *values) + np.diag(noise)
    for cross, row in zip(gneiting(queries, points, *values), found, strict=True):
        chosen = []
        for _ in range(6):
            trials = [[*chosen, j] for j in range(21) if j not in chosen]
            chosen = trials[
                np.argmax([cross[t] @ np.linalg.solve(matrix[np.ix_(t, t)], cross[t]) for t in trials])
            ]
        assert set(row.tolist()) == set(chosen)


@pytest.mark.parametrize("kind", ["informative", "adaptive", "simple"])
@pytest.mark.parametrize("layout", ["lattice", "gaps"])
def test_solving_each_arrangement_once_changes_nothing(kind, layout):
    reference = reference_of(layout)
    share = np.where(np.arange(len(reference)) % 97 == 0, 0.5, 1.0)
    network = Network(reference, chooser(kind, reference, 9, lambda: None), share)
    model = spec.model_of(Part(1.0, 3.0, 1.0, "gneiting", interaction=0.7), nugget=0.3)
    found = network(model)
    plain = condition(
        model.field, Sets(reference.points, reference.points, found.neighbors), 0.3 * share, 0.3 * share
    )
    assert (found.neighbors < np.arange(len(reference))[:, None]).all()
    assert found.weights == pytest.approx(plain.weights, abs=1e-12)
    assert found.variance == pytest.approx(plain.variance, rel=1e-12)
    assert layout == "gaps" or len(network.arranged(model).first) < 0.7 * len(reference)
