"""Random designs of nested, crossed and correlated effects beside other terms, against the dense
covariance matrix of all their rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ssdsl as ss

LOG_2PI = np.log(2 * np.pi)


class Term(NamedTuple):
    component: ss.Component
    params: dict
    cov: Callable  # of the rows, from the parameters
    design: np.ndarray | None = None  # of its diffuse states


def same(*columns):
    return np.all([np.equal.outer(*2 * [np.asarray(column)]) for column in columns], axis=0) * 1.0


def random_rows(rng):
    """Rows with their roles: one series or a panel, with one row a period or several."""
    n_units, repeated = rng.choice([1, 4]), rng.random() < 0.4
    periods = [np.arange(rng.integers(3), 7 if n_units > 1 else 24) for _ in range(n_units)]
    periods = [np.repeat(t, rng.integers(1, 3, len(t))) if repeated else t for t in periods]
    frame = pd.DataFrame({"t": np.concatenate(periods)})
    frame["unit"], n = np.repeat(range(n_units), list(map(len, periods))), len(frame)
    frame["a"], frame["b"] = rng.permutation(n) % 5, np.array(list("xyz"))[rng.permutation(n) % 3]
    frame["x"], frame["w"] = rng.normal(size=n), rng.uniform(0.5, 2, n)
    return frame, {"time": "t", "unit": "unit" if n_units > 1 else None, "repeated": repeated}


def grouped_terms(frame, rng):
    x, a, b = frame.x.to_numpy(), same(frame.a), same(frame.b)
    correlation = rng.choice([-0.6, 0.3, 1.0])

    def of_both(p):
        cov = p["pair.cov[1,x]"] * np.add.outer(x, x)
        return b * (p["pair.var[1]"] + cov + p["pair.var[x]"] * np.outer(x, x))

    pair = {"pair.var[1]": 1.0, "pair.var[x]": 0.25, "pair.cov[1,x]": 0.5 * correlation}
    choices = [
        Term(ss.RandomEffect(by="a"), {"a.var": rng.choice([0, 0.7, 2])}, lambda p: p["a.var"] * a),
        Term(ss.RandomEffect(by=["a", "b"]), {"a:b.var": 0.4}, lambda p: p["a:b.var"] * a * b),
        Term(ss.RandomEffect([1, "x"], by="b", name="pair"), pair, of_both),
        Term(
            ss.RandomEffect("x", by="a", name="slope"),
            {"slope.var": 0.3},
            lambda p: p["slope.var"] * a * np.outer(x, x),
        ),
    ]
    return [choices[k] for k in rng.choice(len(choices), rng.integers(1, 4), replace=False)]


def other_terms(frame, rng):
    t, unit, ones = frame.t.to_numpy(), same(frame.unit), np.ones((len(frame), 1))
    since, apart = t - frame.groupby("unit").t.transform("min").to_numpy(), abs(t[:, None] - t)
    walk, by_unit = np.minimum.outer(t, t) - t.min(), pd.get_dummies(frame.unit).to_numpy(float)
    level = {"level.var": 0.2}
    means = [
        Term(ss.Intercept(), {}, lambda p: 0, ones),
        Term(ss.LocalLevel().shared(), level, lambda p: p["level.var"] * walk, ones),
        Term(
            ss.LocalLevel(),
            level,
            lambda p: p["level.var"] * unit * np.minimum.outer(since, since),
            by_unit,
        ),
    ]

    def autoregression(name, links):
        return lambda p: (
            links * p[f"{name}.var"] * p[f"{name}.phi1"] ** apart / (1 - p[f"{name}.phi1"] ** 2)
        )

    season = (t % 2 - 0.5)[:, None] * 2
    extras = [
        Term(ss.Regression("x"), {}, lambda p: 0, frame[["x"]].to_numpy()),
        Term(ss.AR(1), {"ar.phi1": 0.6, "ar.var": 0.5}, autoregression("ar", unit)),
        Term(
            ss.AR(1, name="common").shared(),
            {"common.phi1": -0.4, "common.var": 0.3},
            autoregression("common", 1),
        ),
        Term(ss.Seasonal(2, var=0).shared(), {}, lambda p: 0, season),
    ]
    return [means[rng.choice(3, p=[0.5, 0.25, 0.25])], *(x for x in extras if rng.random() < 0.3)]


def dense_loglike(y, V, X, kind):
    root = np.linalg.cholesky(V)
    wy, wX = np.linalg.solve(root, y), np.linalg.solve(root, X)
    errors = wy - wX @ np.linalg.lstsq(wX, wy, rcond=None)[0]
    value = -(len(y) * LOG_2PI + errors @ errors) / 2 - np.log(root.diagonal()).sum()
    if kind != "profile":
        value += (X.shape[1] * LOG_2PI - np.linalg.slogdet(wX.T @ wX)[1]) / 2
    return value + (np.linalg.slogdet(X.T @ X)[1] / 2 if kind == "marginal" else 0)


def kriging(y, V, X, cross, var, design):
    """The moments of what has the covariance `cross` with y, the variance `var` and this design."""
    precision = np.linalg.inv(V)
    gain, cov = cross @ precision, np.linalg.inv(X.T @ precision @ X)
    rest = design - gain @ X
    spread = var - (gain * cross).sum(axis=1) + (rest @ cov * rest).sum(axis=1)
    return (gain + rest @ cov @ X.T @ precision) @ y, spread


def dense_poisson(y, V, X):
    """Laplace's approximation over N(X b, V) at its best b, and the signals' mode there."""
    values, vectors = np.linalg.eigh(V)
    root = vectors * np.sqrt(values.clip(0))

    def at(b):
        u = np.zeros(len(y))
        for _ in range(40):
            mean = np.exp(X @ b + root @ u)
            hessian = root.T * mean @ root + np.eye(len(y))
            step = np.linalg.solve(hessian, root.T @ (y - mean) - u)
            u += step / max(1, abs(root @ step).max())
            if abs(step).max() < 1e-12:
                break
        fitted = stats.poisson(mean).logpmf(y).sum()
        return fitted - (u @ u + np.linalg.slogdet(hessian)[1]) / 2, np.log(mean)

    first = np.linalg.lstsq(X, np.log(y + 0.5), rcond=None)[0]
    return at(optimize.minimize(lambda b: -at(b)[0], first, jac="3-point", tol=1e-7).x)


def assert_gradient(result, params, loglike, tolerance):
    """Along one direction that keeps a variance of zero, or a correlation of one, as it is."""
    theta = np.array([params[name] for name in result.params.index])
    scaled = [0 if name.startswith("pair.") else k for k, name in enumerate(result.params.index)]
    direction, step = theta * np.cos(scaled), 1e-4
    ahead, behind = (
        loglike(dict(zip(result.params.index, theta + side * direction, strict=True)))
        for side in (step, -step)
    )
    gradient = result._conditioned.likelihood.evaluate(theta).gradient
    assert_allclose(gradient @ direction, (ahead - behind) / (2 * step), atol=tolerance)


def assert_information(result, params, y, X, cov):
    """The average information is w′P w / 2, for the working variates w = dV P y."""
    names, step = result.params.index, 1e-6
    precision = np.linalg.inv(cov(params))
    P = precision - precision @ X @ np.linalg.solve(X.T @ precision @ X, X.T @ precision)
    moved = [[cov(params | {x: params[x] + side}) for side in (step, -step)] for x in names]
    w = np.array([(ahead - behind) / (2 * step) @ P @ y for ahead, behind in moved])
    evaluation = result._conditioned.likelihood.evaluate(result.params.to_numpy(), True)
    assert_allclose(evaluation.information, w @ P @ w.T / 2, rtol=1e-3, atol=1e-3)


def assert_weights(result, frame, roles, row):
    """Each smoothed component is the sum of the observations times their weights."""
    at = (frame.unit[row], frame.t[row]) if roles["unit"] else frame.t[row]
    for name, smoothed in result.components().mean.loc[at].items():
        weights = result.weights(name, at).to_numpy()
        assert_allclose(np.nansum(weights * frame.y), smoothed, atol=1e-5, err_msg=name)


def check_levels(seed):
    rng = np.random.default_rng(seed)
    frame, roles = random_rows(rng)
    terms, is_counted = [*grouped_terms(frame, rng), *other_terms(frame, rng)], rng.random() < 0.25
    if not is_counted:
        weights = np.diag(1 / frame.w)
        noise = ss.MeasurementNoise(weights="w")
        terms.append(Term(noise, {"noise.var": 0.6}, lambda p: p["noise.var"] * weights))
    model = sum(term.component for term in terms)
    params = {name: x for term in terms for name, x in term.params.items()}
    X = np.hstack([term.design for term in terms if term.design is not None])
    seen = rng.random(len(frame)) > 0.12
    if np.linalg.matrix_rank(X[seen]) < X.shape[1]:
        return False
    y = rng.poisson(3, len(frame)) if is_counted else rng.normal(5, 2, len(frame))
    frame["y"], y = np.where(seen, y, np.nan), y[seen]
    data, backend = ss.Data(frame, target="y", **roles), rng.choice(["kalman", "sem"])

    def cov(p, rows=seen):
        return sum(term.cov(p) for term in terms)[np.ix_(rows, seen)]

    if is_counted:
        result = (model + ss.Poisson()).condition(data, params, backend=backend)
        value, signal = dense_poisson(y, cov(params), X[seen])
        assert_allclose(result.loglike, value, atol=1e-5)
        assert_allclose(np.log(result.interpolate().mean)[seen], signal, atol=1e-4)
        assert_gradient(result, params, lambda p: (model + ss.Poisson()).loglike(data, p), 1e-3)
        return True

    kind = rng.choice(["diffuse", "marginal", "profile"])
    result = model.condition(data, params, backend=backend, likelihood=kind)
    assert_allclose(result.loglike, dense_loglike(y, cov(params), X[seen], kind), atol=1e-5)
    assert_gradient(result, params, lambda p: dense_loglike(y, cov(p), X[seen], kind), 1e-3)
    assert_information(result, params, y, X[seen], cov)
    V, prior = cov(params), sum(term.cov(params) for term in terms).diagonal()
    mean, var = kriging(y, V, X[seen], cov(params, ~seen), prior[~seen], X[~seen])
    filled = result.interpolate()
    assert_allclose([filled.mean[~seen], filled.var[~seen]], [mean, var], atol=1e-5)
    if "a.var" in params:
        cross = params["a.var"] * (np.arange(5)[:, None] == frame.a[seen].to_numpy())
        expected = kriging(y, V, X[seen], cross, params["a.var"], np.zeros((5, X.shape[1])))
        effects = result.random_effects("a")
        assert_allclose([effects.mean, effects.var], expected, atol=1e-5)
    if not roles["repeated"]:
        assert_weights(result, frame, roles, rng.integers(len(frame)))
    # The filter carries every level along, and so is a second route to the sum of squares.
    squares = np.nansum(result.residuals() ** 2)
    assert_allclose(squares, result._conditioned.posterior.solution.quad, rtol=1e-5)
    return True
