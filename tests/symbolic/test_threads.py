"""Closed forms and their numbers, read from several threads at once."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
import sympy as sp
from pytest import approx
from sympy.polys import polyconfig

import ssdsl as ss
from ssdsl.symbolic.factoring import careful_factoring
from ssdsl.symbolic.moments import polynomial

THREADS = 4


@pytest.fixture
def in_threads():
    """Maps a function over arguments, with threads that switch as often as they can."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    with ThreadPoolExecutor(THREADS) as pool:
        yield lambda function, arguments: list(pool.map(function, arguments))
    sys.setswitchinterval(before)


def test_threads_get_the_autocovariances_of_one_autoregression(in_threads):
    moments, lags = ss.AR(1).autocovariances(), 5000
    phi, var = ss.AR(1).parameters
    for root in np.linspace(0.99, 0.999, 8):
        expected = root ** np.arange(lags + 1) / (1 - root**2)
        for gamma in in_threads(lambda x: moments.at({phi: x, var: 1}, lags), [root] * THREADS):
            np.testing.assert_allclose(gamma, expected, rtol=1e-9)


def test_threads_leave_the_precision_of_mpmath_as_it_was(in_threads):
    p, before = ss.Param("p"), mpmath.mp.prec
    moments = ss.StateSpace(T=[[sp.tanh(p)]], Z=[[1]], Q=[[1]]).autocovariances()
    points = np.linspace(0.1, 2, 200)
    variances = in_threads(lambda x: moments.at({"p": x}, 0)[0], points)
    assert variances == approx(np.cosh(points) ** 2) and mpmath.mp.prec == before


def test_threads_leave_the_setting_of_factoring_as_it_was(in_threads):
    def points_tried(_):
        with careful_factoring():
            sum(range(1000))
            return polyconfig.query("EEZ_NUMBER_OF_CONFIGS")

    before = polyconfig.query("EEZ_NUMBER_OF_CONFIGS")
    assert min(in_threads(points_tried, range(2000))) > before
    assert polyconfig.query("EEZ_NUMBER_OF_CONFIGS") == before


def test_repeated_calls_do_not_use_up_the_limit_on_products(monkeypatch, in_threads):
    monkeypatch.setattr(polynomial, "MAX_PRODUCTS", 100)
    model = ss.ARMA(1, 1, name="repeated")
    forms = in_threads(lambda _: tuple(model.reduced_form().ma), range(100))
    assert set(forms) == {(1, model.symbols["repeated.theta1"])}


def test_moments_can_be_pickled_after_their_block_has_remembered_results():
    moments = (ss.LocalLevel() + ss.MeasurementNoise()).autocovariances()
    gamma = moments.at({"level.var": 1, "noise.var": 2}, 1)
    copy = pickle.loads(pickle.dumps(moments))
    assert list(gamma) == list(copy.at({"level.var": 1, "noise.var": 2}, 1)) == [5, -2]
