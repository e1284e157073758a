import pytest

import lurk
from benchmarks.classical_data import OPTIONS, campaigns
from benchmarks.measuring import quietly


@pytest.fixture(scope="session")
def study():
    return campaigns(0)


@pytest.fixture(scope="session")
def fit(study):
    def fit(preset, table=None, **keys):
        table = study.readings if table is None else table
        return lurk.fit(
            table, **{"options": OPTIONS, "transform": "none", "preset": preset} | keys, warn=quietly
        )

    return fit


@pytest.fixture(scope="session")
def models(fit):
    return {preset: fit(preset) for preset in ("mesa", "variogram")}
