"""What the library must agree with the oracle on. Each check says whether it compared anything."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssdsl as ss
from tests.random_models.cases import HORIZON, Case

BACKENDS = ("kalman", "sem")
SINGULAR, REGULAR = 1e-12, 1e-4  # between these the oracle itself has too few digits


def check_model(seed):
    """Likelihoods, states and forecasts at the true parameters."""
    case, compared = Case(seed), False
    basis, y, states = case.variables(case.params)
    given = case.given(basis, y)
    for backend in BACKENDS:
        for kind in ("diffuse", "marginal", "profile"):
            result = _conditioned(case, given, backend, kind)
            if result is not None and kind == "marginal":
                _check_estimates(case, result, basis, y, states)
                compared = True
    return compared


def _conditioned(case, given, backend, kind):
    conditioning, is_full = given.conditioning(kind), given.rank == given.X.shape[1]

    def condition():
        return case.model.condition(case.data, case.in_units(case.params), backend, kind)

    if conditioning < SINGULAR:
        with pytest.raises(ss.SSDSLError):
            condition()
        return None
    try:
        result = condition()
    except ss.SSDSLError:
        if conditioning > REGULAR and is_full and len(given.y) > given.rank:
            raise
        return None
    if conditioning < REGULAR:
        return None
    if is_full or kind != "diffuse":  # else it depends on the coordinates of the effects
        expected = given.loglike(kind) + case.log_jacobian(given, kind)
        assert result.loglike == pytest.approx(expected, abs=1e-6), (backend, kind)
    return result


def _assert_moments(estimate, expected, unit, what):
    for found, wanted, size in zip(estimate, expected, (unit, unit**2), strict=True):
        assert_allclose(np.asarray(found) / size, wanted, rtol=1e-6, atol=1e-6, err_msg=what)


def _check_estimates(case, result, basis, y, states):
    given, past = case.given(basis, y), ~case.rows.future.to_numpy()
    index = pd.MultiIndex.from_frame(case.rows[case.keys]) if case.is_panel else case.rows.t
    middle = case.rows.t[past].iloc[past.sum() // 2]
    at_middle, views = (case.rows.t == middle).to_numpy(), [("smoothed", given, past)]
    if not case.is_panel:
        views.append(("filtered", case.given(basis, y, middle), at_middle))
    for kind, known, rows in views:
        found = result.states(kind)
        for name, (variables, unit) in states.items():
            estimate = (part.loc[index[rows], name] for part in (found.mean, found.var))
            _assert_moments(estimate, known.moments(variables[rows]), unit, f"{kind} {name}")
    series = [("interpolate", result.interpolate(), given, past)]
    series.append(("forecast", result.forecast(HORIZON, exog=case.exog), given, ~past))
    if case.layout != "spans" and not case.is_panel:
        series.append(("predict", result.predict(), case.given(basis, y, middle - 1), at_middle))
    for what, found, known, rows in series:
        for i, name in enumerate(case.names):
            parts = (x[name] if len(case.names) > 1 else x for x in (found.mean, found.var))
            if case.layout != "repeated":
                parts = (part.loc[index[rows]] for part in parts)
            elif what == "predict":
                parts = (part[rows[past]] for part in parts)
            _assert_moments(parts, known.moments(y[rows, i]), case.units_of_y[i], f"{what} {name}")


def check_fit(seed):
    """A fit reports the likelihood at its estimates, is no lower than its start, and ends at the
    same place on either backend and in any units."""
    case, plain = Case(seed, (25, 35)), Case(seed, (25, 35), scaled=False)
    truth = case.given(*case.variables(case.params)[:2])
    if truth.conditioning("diffuse") < REGULAR or truth.rank < truth.X.shape[1]:
        return False
    if not case.params or len(truth.y) - truth.rank < 2 * len(case.params):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fits = [case.model.fit(case.data, backend=backend) for backend in BACKENDS]
        unscaled = plain.model.fit(plain.data)
        from_truth = case.model.fit(case.data, start=case.in_units(case.params))
    jacobian = case.log_jacobian(truth, "diffuse")
    assert from_truth.loglike - jacobian > truth.loglike("diffuse") - 1e-6
    for fit in fits:
        given = case.given(*case.variables(case.in_units(fit.params, -1))[:2])
        if given.conditioning("diffuse") > REGULAR:
            assert fit.loglike - jacobian == pytest.approx(given.loglike("diffuse"), abs=1e-5)
        if fit.converged and unscaled.converged:
            assert fit.loglike - jacobian == pytest.approx(unscaled.loglike, abs=0.01)
    errors = pd.Series(case.in_units(fits[0].std_errors, -1))
    is_sharp = (unscaled.std_errors < unscaled.params.abs()).all()
    if is_sharp and np.allclose(pd.Series(case.in_units(fits[0].params, -1)), unscaled.params):
        assert_allclose(errors, unscaled.std_errors, rtol=1e-3)
    return True
