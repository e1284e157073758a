"""A test that takes `case` or `model` runs for every preset."""

from functools import cache

import pytest

from tests.contract.cases import CASES


@pytest.fixture(params=CASES)
def case_name(request):
    return request.param


@pytest.fixture
def case(case_name):
    return CASES[case_name]


@pytest.fixture(scope="session")
def model_of():
    """A case's fit to its readings, by its name. Each is made once."""
    return cache(lambda name: CASES[name].fit(CASES[name].readings))


@pytest.fixture
def model(model_of, case_name):
    return model_of(case_name)
