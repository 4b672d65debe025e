"""Streams: a model's last rows taken a step at a time, against dense algebra on all the rows."""

import pickle

import pytest

import ssdsl as ss
from tests.random_models.cases import HORIZON, Case
from tests.random_models.checks import BACKENDS, REGULAR, _assert_moments

STEPS = 3
KINDS = ("diffuse", "marginal", "profile")


def check_stream(seed):
    case, kind = Case(seed, periods=(12, 18)), KINDS[seed % 3]
    if case.is_panel or case.layout != "plain":
        return False
    basis, y, states = case.variables(case.params)
    given, rows = case.given(basis, y), case._frame[~case.rows.future]
    if given.conditioning(kind) < REGULAR or given.rank < given.X.shape[1]:
        return False
    first = ss.Data(rows[:-STEPS], target=case.data.target, time="t")
    try:
        result = case.model.condition(first, case.in_units(case.params), BACKENDS[seed % 2], kind)
    except ss.SSDSLError:  # the first rows may be too few
        return False
    stream, columns = result.stream(), [] if case.exog is None else list(case.exog)
    for _, row in rows[-STEPS:].iterrows():
        stream.step(row[case.names], row[columns])
        stream = pickle.loads(pickle.dumps(stream))
    expected = given.loglike(kind) + case.log_jacobian(given, kind)
    assert stream.loglike == pytest.approx(expected, abs=1e-6)
    for name, (variables, unit) in states.items():
        at, last = list(result.states().mean).index(name), variables[[len(rows) - 1]]
        _assert_moments((stream.mean[at], stream.cov[at, at]), given.moments(last), unit, name)
    forecast = stream.forecast(HORIZON, case.exog)
    for at, name in enumerate(case.names):
        parts = (x[name] if len(case.names) > 1 else x for x in (forecast.mean, forecast.var))
        _assert_moments(parts, given.moments(y[-HORIZON:, at]), case.units_of_y[at], name)
    return True
