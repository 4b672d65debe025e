"""A few of the random models; `./run soak` tries thousands."""

import pytest

from tests.random_models.checks import check_fit, check_model
from tests.random_models.distributions import check_distributions
from tests.random_models.equations import check_equations
from tests.random_models.factors import check_factors
from tests.random_models.forecasts import check_forecasts
from tests.random_models.inference import check_inference
from tests.random_models.joint import check_joint
from tests.random_models.levels import check_levels
from tests.random_models.methods import check_methods
from tests.random_models.posteriors import check_posterior
from tests.random_models.regimes import check_alike_regimes
from tests.random_models.slower import check_slower
from tests.random_models.streams import check_stream
from tests.random_models.varying import check_varying

BATCH = 10


@pytest.mark.parametrize("first", range(0, 60, BATCH))
def test_models_agree_with_dense_algebra(first):
    assert sum(map(check_model, range(first, first + BATCH))) >= BATCH / 2


def test_a_model_whose_diffuse_states_take_every_observation():
    assert check_model(4866)


@pytest.mark.parametrize("first", range(0, 20, BATCH))
def test_fits_agree_with_dense_algebra(first):
    assert sum(map(check_fit, range(first, first + BATCH))) >= BATCH / 2


def test_slower_series_agree_with_dense_algebra():
    assert all(map(check_slower, range(BATCH)))


def test_other_methods_agree_with_dense_algebra():
    assert sum(map(check_methods, range(BATCH))) >= BATCH / 2


@pytest.mark.parametrize("seed", range(8))
def test_joint_models_agree_with_dense_algebra(seed):
    assert check_joint(seed)


@pytest.mark.parametrize("first", range(0, 20, BATCH))
def test_distributions_agree_with_dense_algebra(first):
    assert sum(map(check_distributions, range(first, first + BATCH))) >= BATCH / 3


def test_a_distribution_beside_a_singular_shared_covariance_keeps_its_digits():
    assert check_distributions(337)


@pytest.mark.parametrize("seed", range(8))
def test_factor_models_agree_with_dense_algebra(seed):
    assert check_factors(seed)


def test_forecasts_agree_with_dense_algebra():
    assert sum(map(check_forecasts, range(BATCH))) >= BATCH / 2


def test_streams_agree_with_dense_algebra():
    assert sum(map(check_stream, range(3 * BATCH))) >= BATCH / 2


def test_levels_agree_with_dense_algebra():
    assert sum(map(check_levels, range(2 * BATCH))) >= BATCH


def test_equations_agree_with_their_unrolled_form():
    assert sum(map(check_equations, range(4 * BATCH))) >= 3 * BATCH


def test_signals_shocks_and_effects_agree_with_dense_algebra():
    assert sum(map(check_inference, range(2 * BATCH))) >= BATCH


def test_alike_regimes_agree_with_dense_algebra():
    assert sum(map(check_alike_regimes, [*range(BATCH), 70, 340])) >= BATCH / 3


def test_varying_parameters_agree_with_a_fine_grid():
    assert all(map(check_varying, range(6)))


@pytest.mark.parametrize(
    ("check", "seed"),
    [
        pytest.param(check_equations, 72, id="a unit root beside leads that are hard to solve"),
        pytest.param(check_fit, 331, id="a singular matrix on the way"),
        pytest.param(check_fit, 265, id="errors of a noiseless series with a shared cycle"),
        pytest.param(check_posterior, 246, id="the density of such a series"),
    ],
)
def test_rare_kinds_of_model(check, seed):
    assert check(seed)
