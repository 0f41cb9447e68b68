from functools import partial

import pytest

from tests.streaming.test_tracking import fitted


@pytest.fixture(params=["sketch", "full"])
def form(request):
    return request.param


@pytest.fixture
def fit(form):
    return partial(fitted, covariance=form)
