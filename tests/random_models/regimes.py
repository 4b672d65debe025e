"""Regimes that are alike: Kim's smoother and the mixture's forecasts against dense algebra."""

import numpy as np
import pytest

import ssdsl as ss
from tests.random_models.cases import HORIZON, Case
from tests.random_models.checks import REGULAR, _assert_moments


def check_alike_regimes(seed):
    case = Case(seed, periods=(12, 18))
    if case.is_panel or case.layout != "plain":
        return False
    basis, y, states = case.variables(case.params)
    given, params = case.given(basis, y), case.in_units(case.params)
    if given.conditioning("diffuse") < REGULAR or given.rank < given.X.shape[1]:
        return False
    model = ss.Switching(case.model, {0: {}, 1: {}}, [[0.9, 0.1], [0.3, 0.7]])
    result, plain = (x.condition(case.data, params) for x in (model, case.model))
    smoothed = result.states("smoothed")
    for name, (variables, unit) in states.items():
        expected = given.moments(variables[: len(smoothed.mean)])
        _assert_moments((smoothed.mean[name], smoothed.var[name]), expected, unit, name)
    ours, normal = (np.array(x.forecast(HORIZON, case.exog).quantile(0.9)) for x in (result, plain))
    assert ours == pytest.approx(normal, rel=1e-5)
    return True
