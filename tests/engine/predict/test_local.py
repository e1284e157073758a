"""Weights that are too many to keep are worked out at each use, with the same answers."""

import numpy as np
import pytest
from scipy import sparse

from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.predict import local
from engine.predict.contract import streams_for
from engine.predict.dense import DenseKriging, SameTimeKriging
from engine.predict.drift import DriftKriging
from engine.predict.rules import AllReadings, SameTime, Strongest
from tests.engine import specification as spec
from tests.engine.scenes import FIELDS, RIDGE, Scene

SCENE = Scene(spec.panel(np.random.default_rng(0), 8, 6))
EACH_TIME = Covariance.of(Part(0.3, 40.0, 0.0, "separable"))
KRIGINGS = {
    "dense": (DenseKriging, AllReadings(), SCENE.model(FIELDS["metric"])),
    "dense with site fields": (
        DenseKriging,
        AllReadings(),
        SCENE.model(FIELDS["three parts"], site_fields=True, ridge=RIDGE),
    ),
    "dense with a drift": (DenseKriging, Strongest(100, drift=3), SCENE.model(FIELDS["spherical"])),
    "same time": (SameTimeKriging, SameTime(), SCENE.model(EACH_TIME, site_fields=True)),
    "ordinary": (DriftKriging, Strongest(12, drift=1), SCENE.model(FIELDS["spherical"])),
    "universal": (DriftKriging, Strongest(12, drift=3), SCENE.model(FIELDS["constants and nuggets"])),
}


@pytest.mark.parametrize("name", KRIGINGS)
def test_weights_that_are_not_kept_give_the_same_answers(name, monkeypatch):
    kind, rule, model = KRIGINGS[name]
    random = np.random.default_rng(1)
    # More targets than one batch holds, some of them twice, and some at readings.
    points = np.vstack([spec.panel(random, 80, 8), SCENE.points])
    design = np.c_[np.ones(len(points)), random.normal(size=(len(points), 3))]
    sums = sparse.csr_array(random.normal(size=(6, len(points))) * (random.random((6, len(points))) < 0.6))

    def answers(kept):
        joint = SCENE.posterior(model, rule).at(points, design, "pointwise")
        assert isinstance(joint.kriged.kriging, kind)
        assert joint.kriged.kriging.keeps_weights(len(joint.rows.targets)) == kept
        return joint.mean, joint.variance, joint.variance_of_sums(sums), joint.draws(streams_for(0, 0, 0))

    expected = answers(kept=True)
    monkeypatch.setattr(local, "_KEPT_WEIGHTS", 10)
    monkeypatch.setattr(local, "_BATCH_WEIGHTS", 10)
    for found, wanted in zip(answers(kept=False), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)
