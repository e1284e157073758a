"""The model of `lurk`, by SGV and by dense algebra."""

import numpy as np
import pytest

from engine.data import Data
from engine.estimate.fit import Settings
from engine.model.part import COVARIANCES, Part
from engine.presets.exact import fit_exact
from engine.presets.lurk import fit_lurk
from engine.solvers.exact import Exact
from engine.types import silent
from tests.engine import specification as spec


@pytest.mark.parametrize("fit", [fit_lurk, fit_exact])
def test_gneitings_form_is_estimated(fit):
    truth = spec.model_of(Part(1.0, 3.0, 1.0, "gneiting", interaction=0.6), nugget=0.1)
    random = np.random.default_rng(3)
    points = random.uniform(0, 10, (500, 3))
    data = Data.merged(points, spec.simulate(random, truth.field, 0.1, points), np.ones((500, 1)))
    found = fit(data, Settings(unpenalized=np.ones(1, bool), part=COVARIANCES["gneiting"]), silent).posterior
    (part,) = found.model.field.parts
    exact = Exact(data.less(found.trend.mean))
    assert part.form == "gneiting"
    assert part.interaction != 0.5
    assert exact.whiten(found.model).gram.deviance < exact.whiten(truth).gram.deviance + 1
    assert max(abs(np.log(found.model.values[name] / value)) for name, value in truth.values.items()) < 1
