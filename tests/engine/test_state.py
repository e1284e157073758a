"""Terms and posteriors as JSON and arrays, and back."""

import json
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest

from engine.model.curves import Harmonics, Seasons
from engine.model.model import Model
from engine.model.part import Part
from engine.model.site_fields import Spline
from engine.model.trend import Products, Trend
from engine.places import Plane
from engine.posterior import Posterior
from engine.predict.mixture import Sample
from engine.predict.rules import AllReadings, AlongTracks, Informative, Nearest, Rule, SameTime, Strongest
from engine.state import StateError, restored, state_of
from tests.engine import specification as spec
from tests.engine.scenes import FIELDS, RIDGE, Scene

SCENE = Scene.small()
RULES = [
    AllReadings(),
    Nearest(9, rf_full=True),
    Informative(9),
    AlongTracks(9, 2, 3, 0.5),
    Strongest(9, 1, True),
    SameTime(),
]


def stored(thing):
    arrays = {}
    return json.loads(json.dumps(state_of(thing, arrays, "root"), allow_nan=False)), arrays


def opened(kind, state, arrays):
    def read(name, floats, shape):
        assert (arrays[name].shape, arrays[name].dtype.kind == "f") == (shape, floats)
        return arrays[name].astype(float if floats else np.int64)

    return restored(kind, state, read, "root")


def assert_same(found, expected):
    assert type(found) is type(expected)
    if is_dataclass(expected):
        for one in fields(expected):
            assert_same(getattr(found, one.name), getattr(expected, one.name))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, np.ndarray):
        assert found.dtype.kind == expected.dtype.kind
        assert np.array_equal(found, expected)
    elif isinstance(expected, dict):
        assert list(found.items()) == list(expected.items())
    else:
        assert found == expected


@pytest.mark.parametrize("field", FIELDS)
def test_a_posterior_comes_back_with_its_answers(field):
    posterior = SCENE.posterior(SCENE.model(FIELDS[field], site_fields=True, ridge=RIDGE), Nearest(9))
    again = opened(Posterior, *stored(posterior))
    assert_same(again, posterior)
    found, expected = (one.at(*SCENE.targets(), "pointwise") for one in (again, posterior))
    np.testing.assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], rtol=1e-12)


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
def test_each_rule_comes_back_as_itself(rule):
    assert_same(opened(Rule, *stored(rule)), rule)


@pytest.mark.parametrize(
    "curves", [Seasons(np.arange(3.0), np.eye(3)[:, :2]), Harmonics((24, 12), np.arange(4.0))]
)
def test_curves_splines_and_draws_come_back(curves):
    posterior = SCENE.posterior(SCENE.model(FIELDS["metric"], site_fields=True), SameTime())
    sites, (first, second) = posterior.monitors.places, posterior.model.site_fields
    plane = Plane.through(sites)
    model = replace(
        posterior.model,
        trend=Trend(np.eye(4)[:, :3], plane, curves, Products.with_waves(3, 2, varied=2)),
        site_fields=(
            replace(first, spline=Spline.through(sites, plane, 6), curve=1),
            replace(second, knots=sites[:3], anchors=sites),
        ),
        period_days=14.0,
    )
    sample = Sample(
        names=("nugget",),
        parameters=np.ones((2, 1)),
        coefficients=np.eye(2),
        uncertainty=np.ones((2, 2, 2)),
        trace=np.ones((1, 5, 3)),
    )
    posterior = replace(posterior, model=model, sample=sample)
    assert_same(opened(Posterior, *stored(posterior)), posterior)


def test_a_field_that_a_state_lacks_takes_its_default():
    state, arrays = stored(Part(2.0, km_per_trait=3.0))
    del state["km_per_trait"]
    assert opened(Part, state, arrays) == Part(2.0)


@pytest.mark.parametrize(
    "change",
    [
        {"type": "Trend"},
        {"colour": 1},
        {"variance": "1"},
        {"variance": True},
        {"variance": None},
        {"variance": np.nan},
        {"variance": 1e308},
        {"form": "cubic"},
        {"name": 3},
    ],
    ids=str,
)
def test_a_state_of_the_wrong_type_is_refused_by_its_path(change):
    state, arrays = stored(spec.ONE_PART)
    state["field"]["parts"][0] |= change
    with pytest.raises(StateError, match="root/field/parts/0"):
        opened(Model, state, arrays)


def test_a_state_that_lacks_a_needed_field_is_refused():
    state, arrays = stored(spec.ONE_PART)
    del state["observation"]
    with pytest.raises(StateError, match="not complete"):
        opened(Model, state, arrays)
