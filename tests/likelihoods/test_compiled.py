"""The kernels that searches run, against the likelihoods that the contract tests hold."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss
from ssdsl.likelihoods.likelihood import KINDS
from ssdsl.optimize import multistart
from ssdsl.optimize.objective import new_evaluator
from ssdsl.optimize.search import from_starts
from tests.backends.test_contract import SINGULAR_GIVEN_THE_START, prepared
from tests.cases import CASES, NOISE, random_params

P = ss.Param


@pytest.mark.parametrize(
    ("case", "kind"),
    [(c, k) for c in CASES for k in KINDS if k != "profile" or c not in SINGULAR_GIVEN_THE_START],
)
def test_the_gaussian_kernel(case, kind):
    likelihood, theta = prepared(case, "sem", kind=kind)
    found, expected = likelihood.on_filter.evaluate(theta, True), likelihood.evaluate(theta)
    assert found.value == approx(expected.value, rel=1e-10)
    assert found.gradient == approx(expected.gradient, rel=1e-5, abs=1e-6)


def test_the_information_is_harveys():
    """From dense algebra: the innovations are those of the covariance's Cholesky factor."""
    rng, n = np.random.default_rng(0), 12
    T, Z = sp.Matrix([[P("a"), P("b")], [0, 0.5]]), sp.Matrix([[1, 0], [P("z"), 1]])
    Q, H = sp.Matrix([[P("q"), P("c")], [P("c"), P("r")]]), sp.diag(P("h"), 0.3)
    model = ss.StateSpace(T=T, Z=Z, Q=Q, H=H, c=[P("mean"), 0], series=["u", "v"])
    params = {"a": 0.6, "b": 0.2, "z": -0.7, "q": 1.0, "c": 0.3, "r": 0.8, "h": 0.4, "mean": 1.0}
    y = np.where(rng.random((n, 2)) < 0.15, np.nan, rng.normal(size=(n, 2)))
    seen = ~np.isnan(y.ravel())

    def innovations(theta):
        values = dict(zip(map(model.symbols.get, model.parameters), theta, strict=True))
        A, B, S, R = (np.array(x.subs(values), float) for x in (T, Z, Q, H))
        start = np.linalg.solve(np.eye(4) - np.kron(A, A), S.ravel()).reshape(2, 2)
        lags = [B @ np.linalg.matrix_power(A, k) @ start @ B.T + R * (k == 0) for k in range(n)]
        V = np.block(
            [[lags[t - s] if t >= s else lags[s - t].T for s in range(n)] for t in range(n)]
        )
        mean = B @ np.linalg.solve(np.eye(2) - A, [values[P("mean")], 0])
        root = np.linalg.cholesky(V[np.ix_(seen, seen)])
        errors = np.linalg.solve(root / root.diagonal(), (y - mean).ravel()[seen])
        return np.array([errors, root.diagonal() ** 2])

    likelihood = model._likelihood(pd.DataFrame(y, columns=["u", "v"]), "kalman", None)[1]
    theta = likelihood.space.vector(params)
    moves = [innovations(theta + h) - innovations(theta - h) for h in 1e-6 * np.eye(len(theta))]
    (dv, dF), F = np.swapaxes(moves, 0, 1) / 2e-6, innovations(theta)[1]
    expected = dv / F @ dv.T + dF / F**2 @ dF.T / 2
    assert likelihood.evaluate(theta, True).information == approx(expected, rel=1e-6, abs=1e-7)


def test_the_average_information():
    """½ w′ P w, where w = dV P y and P is the precision of a panel's contrasts."""
    rng, n, units = np.random.default_rng(0), 7, 3
    unit, t = np.divmod(np.arange(units * n), n)
    x, y = rng.normal(size=(2, units * n))
    frame = pd.DataFrame({"unit": unit, "t": t, "x": x, "y": y}).drop([3, 8, 9])
    model = ss.LocalLevel() + ss.RandomEffect("x") + ss.Regression("x") + NOISE
    data = ss.Data(frame, target="y", time="t", unit="unit")
    likelihood = model._likelihood(data, "kalman", None)[1]
    unit, t, x, y = frame.to_numpy().T
    same = unit[:, None] == unit
    parts = [same * np.minimum.outer(t, t), same * np.outer(x, x), np.eye(len(y))]
    theta = np.array([0.3, 0.7, 1.2])
    W = np.linalg.inv(np.tensordot(theta, parts, 1))
    effects = np.column_stack([unit[:, None] == np.arange(units), x])
    precision = W - W @ effects @ np.linalg.solve(effects.T @ W @ effects, effects.T @ W)
    variates = np.array(parts) @ precision @ y
    expected = variates @ precision @ variates.T / 2
    assert likelihood.evaluate(theta, True).information == approx(expected, rel=1e-9)


def factor_of_many(anchors, seed=0):
    rng, names = np.random.default_rng(seed), [f"s{i}" for i in range(12)]
    factor = ss.AR(1).simulate(200, {"ar.phi1": 0.7, "ar.var": 1}, seed=seed).to_numpy()
    y = np.outer(factor, rng.uniform(0.5, 1.5, 12)) + rng.normal(size=(200, 12))
    frame = pd.DataFrame(np.where(rng.random(y.shape) < 0.1, np.nan, y), columns=names)
    return ss.Factor(ss.AR(1), dict.fromkeys(names) | anchors) + NOISE, frame


@pytest.mark.parametrize("units", [1e-6, 1, 1e6])
def test_the_information_of_collapsed_rows_is_about_the_hessian(units):
    model, frame = factor_of_many({"s0": 1})
    fit = model.fit(frame * units)
    objective = model._likelihood(frame * units, "kalman", None)[1].on_filter
    information = objective.evaluate(fit.params.to_numpy(), True).information
    errors = np.outer(fit.std_errors, fit.std_errors)
    ratios = np.linalg.eigvals((information * errors) @ (fit.cov().to_numpy() / errors)).real
    assert 0.6 < ratios.min() < ratios.max() < 1.5


@pytest.mark.parametrize("units", [1e5, 1e7, 1e9])
def test_a_fit_reports_its_marginal_likelihood_whatever_the_units_of_one_series(units):
    rng = np.random.default_rng(0)
    y = np.outer(rng.normal(size=80).cumsum(), rng.uniform(0.5, 2, 12)) + rng.normal(size=(80, 12))
    frame = pd.DataFrame(y * np.where(np.arange(12) == 5, units, 1)).add_prefix("s")
    model = ss.Factor(ss.LocalLevel(), dict.fromkeys(frame) | {"s0": 1}) + NOISE
    fit = model.fit(frame)
    assert fit.loglike == approx(model.loglike(frame, fit.params, backend="sem"), abs=1e-5)


@pytest.mark.parametrize("units", [1, 1e8, 1e12])
def test_the_marginal_correction_of_regimes_whatever_the_units_of_one_series(units):
    """A level's effect X on the data is its loading in every row."""
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(30, 2)) * [1, units], columns=[*"ab"]
    )
    base = ss.Factor(ss.LocalLevel(1), {"a": 1, "b": P("z")}) + ss.MeasurementNoise(1).on("a")
    base += ss.MeasurementNoise(P("h"), name="own").on("b")
    model = ss.Switching(base, {"calm": {}, "wild": {"h": 4 * P("h")}}, [[0.9, 0.1], [0.1, 0.9]])
    values = []
    for kind in ("marginal", "diffuse"):
        likelihood = model._likelihood(frame, "kalman", kind)[1]
        theta = likelihood.space.vector({"z": units, "h": units**2})
        values.append(next(likelihood.approximations()).value(theta))
    assert values[0] - values[1] == approx(np.log(30 * (1 + units**2)) / 2, abs=1e-9)


def test_collapsed_rows_show_that_a_factor_has_no_scale():
    _, frame = factor_of_many({})
    Z, H = [[P(f"z{x}")] for x in frame], sp.diag(*(P(f"h{x}") for x in frame))
    model = ss.StateSpace(T=[[0.7]], Z=Z, Q=[[P("q")]], H=H, series=list(frame))
    with pytest.warns(UserWarning, match="does not identify"):
        model.fit(frame)


def chain(k):
    rows = [[P(f"p{i}{j}", lower=0, upper=0.3) for j in range(k - 1)] for i in range(k)]
    return [[*row, 1 - sum(row)] for row in rows]


X = np.random.default_rng(0).normal(size=30)
WILD = {"calm": {}, "wild": {"noise.var": P("wild", lower=0)}}
SWITCHING = {
    "levels": ss.Switching(ss.LocalLinearTrend() + ss.Regression(X) + NOISE, WILD, chain(2)),
    "adaptive": ss.Switching(ss.LocalLevel() + NOISE, WILD, chain(2), adaptive=True),
    "stationary": ss.Switching(
        ss.AR(2) + NOISE, WILD | {"fast": {"ar.phi1": P("fast", lower=0, upper=0.4)}}, chain(3)
    ),
    "damped": ss.Switching(
        ss.AR(1, initial="diffuse") + ss.LocalLevel() + NOISE, WILD, chain(2)[0]
    ),
    "no states": ss.Switching(
        ss.StateSpace(d=[P("mean")], H=[[P("var")]]),
        {"low": {}, "high": {"mean": P("high")}, "wild": {"var": P("wild", lower=0)}},
        chain(3),
    ),
    "a break": ss.Switching(
        ss.StateSpace(d=[0], H=[[P("var")]]),
        {"sharp": {"var": P("sharp", lower=0) / 1000}, "after": {}},
        [chain(2)[0], [0, 1]],
        initial=[1, 0],
    ),
    "given start": ss.Switching(ss.Cycle() + NOISE, WILD, chain(2), initial=chain(2)[1]),
}


@pytest.mark.parametrize("case", SWITCHING)
def test_the_switching_gradient_is_exact(case):
    rng, model = np.random.default_rng(1), SWITCHING[case]
    y = np.where(rng.random(30) < 0.1, np.nan, rng.normal(size=30).cumsum())
    likelihood = model._likelihood(y, "kalman", None)[1]
    space = likelihood.space
    theta = np.where(space.upper < 1, 0.6 * space.upper, 0.3) * rng.uniform(
        0.5, 1, len(space.lower)
    )
    theta += np.where(space.lower > 0, 2 * space.lower, 0)
    found, steps = next(likelihood.approximations()).evaluate(theta), 1e-6 * np.eye(len(theta))
    expected = [(likelihood.value(theta + h) - likelihood.value(theta - h)) / 2e-6 for h in steps]
    assert found.value == approx(likelihood.value(theta), rel=1e-11)
    assert found.gradient == approx(expected, rel=1e-6, abs=1e-6)


def test_a_function_that_kernels_lack_is_fitted_all_the_same():
    y = (ss.AR(1) + NOISE).simulate(150, {"ar.phi1": 0.6, "ar.var": 1, "noise.var": 0.5}, seed=0)
    model = ss.AR(1, [sp.erf(P("a"))]) + NOISE
    assert not list(model._likelihood(y, "kalman", None)[1].approximations())
    assert model.fit(y).loglike == approx((ss.AR(1) + NOISE).fit(y).loglike, abs=1e-6)
    mixture = ss.Switching(model, {"a": {}, "b": {}}, [0.5, 0.5])
    start = random_params(model, np.random.default_rng(0))
    assert mixture.fit(y, start=start).loglike == approx(model.fit(y).loglike, abs=1e-5)


def test_memory_that_served_other_data_gives_the_same_fit():
    rng, tables = np.random.default_rng(0), []
    for size in (1, 1e5, 1):
        x, gaps = rng.normal(size=80), rng.random(80) < 0.15
        y = x * rng.normal(size=80).cumsum() + rng.normal(size=80)
        tables.append(pd.DataFrame({"x": x, "y": np.where(gaps, np.nan, y)}) * size)
    model = ss.AR(1) + ss.Regression("x", varying=True)
    first = [model.fit(table) for table in tables]
    again = [model.fit(table) for table in reversed(tables)]
    for fit, other, table in zip(first, reversed(again), tables, strict=True):
        assert fit.params.tolist() == other.params.tolist()
        assert fit.loglike == approx(model.loglike(table, fit.params, backend="sem"))


def test_memory_that_served_other_data_gives_the_same_switching_likelihood():
    rng, model = np.random.default_rng(0), SWITCHING["adaptive"]
    for size in (1, 1e-12, 1e12):
        likelihood = model._likelihood(rng.normal(size=30).cumsum() * size, "kalman", None)[1]
        theta = np.where(likelihood.space.upper < 1, 0.2, size**2)
        found = next(likelihood.approximations()).value(theta)
        assert found == approx(likelihood.value(theta), rel=1e-11)


def test_the_search_begins_at_each_of_its_starts(monkeypatch):
    """Their block may lie in memory by columns, which a kernel would read by rows."""
    y = np.random.default_rng(0).normal(size=50).cumsum()
    objective = next((ss.LocalLevel() + NOISE)._likelihood(y, "kalman", None)[1].approximations())
    starts, begun, run = objective.starts({}), [], multistart.run_search

    def one_evaluation(search, *rest):
        status = run(search, *rest)
        if search.evaluations == 0 and search.under_way:
            begun.append(search.optimiser.trial.copy())
        return status

    monkeypatch.setattr(multistart, "_WORK_BETWEEN_PAUSES", 0)
    monkeypatch.setattr(multistart, "run_search", one_evaluation)
    from_starts(objective, starts, multistart.Settings(starts=4))
    assert np.array(begun) == approx(starts.points(False, 1, 4))


def test_a_struct_refuses_an_array_that_kernels_would_misread():
    evaluator = new_evaluator(2)
    for array in (np.ones((2, 3)).T, np.ones((2, 2), int), np.ones(2)):
        with pytest.raises(TypeError, match="'information' must be contiguous"):
            evaluator.information = array
