"""The random models under EM and ALS, with parameters inside expressions, and with regimes."""

import warnings

import numpy as np
import pytest
import sympy as sp

import ssdsl as ss
from tests.random_models.cases import Case
from tests.random_models.checks import REGULAR


def _dense(case, params):
    """The diffuse log-likelihood in the library's units, or None where the oracle lacks digits."""
    given = case.given(*case.variables(params)[:2])
    if given.conditioning("diffuse") < REGULAR or given.rank < given.X.shape[1]:
        return None
    if len(given.y) - given.rank < 2 * len(params):
        return None
    return given.loglike("diffuse") + case.log_jacobian(given, "diffuse")


def check_methods(seed):
    """Whether every method was compared with the oracle on this seed's model."""
    case = Case(seed, (25, 35))
    expected = _dense(case, case.params)
    if not case.params or expected is None:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        _check_expression(case, expected)
        _check_regimes(case, expected)
        return all([_check_em(case, expected), _check_als(case)])


def _check_loglike(case, fit):
    """False if the oracle has no value at the estimates."""
    if (expected := _dense(case, case.in_units(fit.params, -1))) is None:
        return False
    assert fit.loglike == pytest.approx(expected, abs=1e-5)
    return True


def _check_em(case, expected):
    fit = case.model.fit(case.data, method=ss.EM(max_iter=20), start=case.in_units(case.params))
    assert fit.loglike > expected - 1e-6
    return _check_loglike(case, fit)


def _check_als(case):
    """From autocovariances where the data have them, and otherwise stacked. False if both refuse,
    as they do where the moments do not identify the model."""
    for method in (ss.ALS(), ss.ALS(stacked=True)):
        try:
            fit = case.model.fit(case.data, method=method)
        except ss.SSDSLError:
            continue
        return _check_loglike(case, fit)
    return False


def _check_expression(case, expected):
    """A variance as the exponential of a new parameter."""
    params = case.in_units(case.params)
    variances = [name for term in case.terms for name, _, i, j in term.pairs() if i == j]
    for name in [name for name in variances if params[name] > 0][:1]:
        model = case.model.restrict({name: sp.exp(ss.Param("u"))})
        params["u"] = np.log(params.pop(name))
        assert model.condition(case.data, params).loglike == pytest.approx(expected, abs=1e-6)
        assert model.fit(case.data, start=params).loglike > expected - 1e-6


def _check_regimes(case, expected):
    """Regimes that do not differ leave the likelihood as it is."""
    in_common = case.is_panel and any(term.shared or term.kind.is_common for term in case.terms)
    correlated_noise = any(term.correlated and term.kind.start == "noise" for term in case.terms)
    if in_common or (correlated_noise and case.layout == "repeated"):  # which it refuses
        return
    model = ss.Switching(case.model, {"one": {}, "other": {}}, [[0.9, 0.1], [0.3, 0.7]])
    found = model.condition(case.data, case.in_units(case.params))
    assert found.loglike == pytest.approx(expected, abs=1e-6)
