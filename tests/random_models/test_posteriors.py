"""The sampler's density for a few of the random models."""

import pytest

from tests.random_models.posteriors import check_posterior

BATCH = 10


@pytest.mark.parametrize("first", range(0, 40, BATCH))
def test_posteriors_agree_with_dense_algebra(first):
    assert sum(map(check_posterior, range(first, first + BATCH))) >= BATCH / 2
