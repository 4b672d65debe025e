"""Whittle's likelihood for an AR(1), added as docs/architecture.md describes."""

import numpy as np
import pytest

from ssdsl import Fit, Param
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.models.estimable import Estimable
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.space import space_for

N = 2000


class WhittleLikelihood(Likelihood):
    space = space_for([Param("phi", lower=-1, upper=1), Param("var", lower=0)])

    def __init__(self, y):
        self.y, self.nobs = y, len(y)
        self.periodogram = np.abs(np.fft.fft(y)) ** 2 / len(y)
        self.cosines = np.cos(2 * np.pi * np.fft.fftfreq(len(y)))

    def value(self, theta):
        phi, var = theta
        spectrum = var / (1 - 2 * phi * self.cosines + phi**2)
        return -0.5 * np.sum(np.log(2 * np.pi * spectrum) + self.periodogram / spectrum)

    def starts(self, given):
        size = self.y.var()
        return Starts.near(self.space, [0, size], [0.5, size], given)


class Whittle(Estimable):
    parameters = WhittleLikelihood.space.names

    def _likelihood(self, data, backend, kind):
        return self, WhittleLikelihood(np.asarray(data, float))


@pytest.fixture(scope="module", params=[-0.5, 0.7])
def y(request):
    y = np.random.default_rng(0).normal(0, 2, N)
    for t in range(1, N):
        y[t] += request.param * y[t - 1]
    return y


@pytest.fixture(scope="module")
def fit(y):
    return Whittle().fit(y)


def yule_walker(y):
    """The circular Yule-Walker estimates: Whittle's maximum, but for terms of order phi**N."""
    phi = y @ np.roll(y, 1) / (y @ y)
    return phi, (1 - phi**2) * np.mean(y**2)


def test_estimates_are_yule_walker(fit, y):
    phi, var = yule_walker(y)
    assert isinstance(fit, Fit)
    np.testing.assert_allclose(fit.params, [phi, var], rtol=1e-4)
    assert fit.loglike == pytest.approx(-N / 2 * (np.log(2 * np.pi * var) + 1))


def test_standard_errors_match_closed_forms(fit, y):
    phi, var = yule_walker(y)
    expected = [np.sqrt((1 - phi**2) / N), var * np.sqrt(2 / N)]
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov())), expected, rtol=1e-3)


def test_summary_shows_the_fit(fit):
    words = set(str(fit.summary()).split())
    assert {"phi", "var", str(N), f"{fit.loglike:.3f}"} <= words
