"""A test that takes `case` or `model` runs for every preset."""

from functools import cache

import pytest

from tests.contract.cases import CASES, READINGS
from tests.contract.known_faults import KNOWN_FAULTS


@pytest.fixture(params=CASES)
def case_name(request):
    return request.param


@pytest.fixture
def case(case_name):
    return CASES[case_name]


@pytest.fixture(scope="session")
def model_of():
    """A case's fit to `READINGS`, by its name. Each is made once."""
    return cache(lambda name: CASES[name].fit(READINGS))


@pytest.fixture
def model(model_of, case_name):
    return model_of(case_name)


@pytest.fixture(autouse=True)
def _expect_known_faults(request):
    for reason, tests in KNOWN_FAULTS.items():
        if request.node.name in tests:
            request.applymarker(pytest.mark.xfail(strict=True, reason=reason, raises=AssertionError))
