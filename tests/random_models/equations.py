"""Random systems of equations, against the equations themselves, stacked over many periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import splu

import ssdsl as ss

N, AHEAD, BURN, HORIZON = 14, 3, 160, 160


class Equations(NamedTuple):
    text: str
    params: dict
    coefficients: dict  # by (equation, variable, shift)
    constants: np.ndarray
    on_inputs: np.ndarray  # (variables, lags)
    cov: np.ndarray
    observed: list
    n_unit_roots: int


def random_equations(rng):
    """Weak links around own lags, so that only the planted unit roots are not stationary. Those lie
    in the first variables, or in an error correction between them."""
    size, params, coefficients = int(rng.integers(2, 6)), {}, {}
    sides = [[] for _ in range(size)]

    def named(value):
        if rng.random() < 0.25:
            return f"({value!r})"
        params[name := f"p{len(params)}"] = value
        return name

    def link(i, j, shift, value, text=None):
        coefficients[i, j, shift] = coefficients.get((i, j, shift), 0) + value
        sides[i].append(f"{text or named(value)}*x{j}" + (f"[{shift:+d}]" if shift else ""))

    kind = rng.choice(["stationary", "walk", "trend", "correction", "seasonal", "integrated"])
    first, n_unit_roots = {"stationary": (0, 0), "trend": (2, 2), "correction": (2, 1)}.get(
        kind, (1, 1)
    )
    if kind in ("walk", "trend"):
        link(0, 0, -1, 1.0, "1")
    if kind == "trend":
        link(1, 1, -1, 1.0, "1")
        link(1, 0, -int(rng.integers(2)), 1.0, "1")
    if kind == "seasonal":
        link(0, 0, -2, 1.0, "1")
        n_unit_roots = 2
    if kind == "integrated":
        params["g"] = g = rng.uniform(-0.5, 0.5)
        link(0, 0, -1, 1 + g, "(1 + g)")
        link(0, 0, -2, -g, "(-g)")
    if kind == "correction":
        params |= {"a": 0.3, "b": (b := rng.uniform(0.5, 1.5)), "c": 0.2}
        for i, (speed, text) in enumerate([(-0.3, "(-a)"), (0.2, "c")]):
            link(i, i, -1, 1.0, "1")
            link(i, 0, -1, speed, text)
            link(i, 1, -1, -speed * b, f"(-b)*{text}")
    has_leads = rng.random() < 0.4
    for i in range(first, size):
        if rng.random() < 0.7:
            link(i, i, -1, rng.uniform(-0.4, 0.4))
        for _ in range(rng.integers(1, 4)):
            j, shift = int(rng.integers(size)), int(rng.integers(-3, 3 if has_leads else 1))
            if (i, j, shift) not in coefficients and (j != i or shift):
                link(i, j, shift, rng.choice([-1, 1]) * rng.uniform(0.05, 0.15))

    constants, on_inputs, cov = np.zeros(size), np.zeros((size, 3)), np.zeros((size, size))
    observed = sorted(rng.choice(size, rng.integers(1, min(size, 3) + 1), replace=False).tolist())
    for i in range(size):
        if rng.random() < 0.3:
            constants[i] = rng.normal()
            sides[i].append(named(constants[i].item()))
        if not has_leads and rng.random() < 0.3:
            on_inputs[i, lag := rng.integers(3)] = value = rng.normal()
            sides[i].append(f"{named(value)}*u[-{lag}]")
        if i in observed or i < first or rng.random() < 0.7 or not sides[i]:
            cov[i, i] = variance = rng.uniform(0.3, 2)
            sides[i].append(f"shock({named(variance)})")
    lines = [f"x{i} = {' + '.join(side)}" for i, side in enumerate(sides)]
    if len(shocked := np.flatnonzero(cov.diagonal())) > 1 and rng.random() < 0.5:
        i, j = rng.choice(shocked, 2, replace=False)
        cov[i, j] = cov[j, i] = params[f"cov[x{i},x{j}]"] = rng.uniform(-0.25, 0.25)
        lines.append(f"x{i} ~~ x{j}")
    text = "\n".join(rng.permutation(lines)).replace("np.float64", "")
    return Equations(text, params, coefficients, constants, on_inputs, cov, observed, n_unit_roots)


class Unrolled:
    """x = mean + X δ + L ξ as arrays (periods, variables, ·), with δ flat and ξ standard normal.

    The responses to each shock solve the equations of many periods at once, which is what rational
    expectations mean. The flat directions are those in which the distant past still tells.
    """

    def __init__(self, equations, u):
        size, n, length = len(equations.cov), len(u), BURN + len(u) + HORIZON
        system = sparse.eye(length * size)
        for (i, j, shift), value in equations.coefficients.items():
            cell = sparse.coo_array(([value], ([i], [j])), shape=(size, size))
            system = system - sparse.kron(sparse.eye(length, k=shift), cell)
        solve = splu(system.tocsc()).solve
        times = np.arange(-BURN, n + HORIZON)
        lags = np.array([u[(times - lag).clip(0, n - 1)] for lag in range(3)])
        given = equations.constants + (equations.on_inputs @ lags).T
        self.mean = solve(given.ravel()).reshape(length, size)[BURN : BURN + n]
        self.responses = solve(np.eye(length * size, size)).reshape(length, size, size)
        ages = np.arange(n)[:, None] + BURN - np.arange(BURN + n)
        by_age = np.where(ages[..., None, None] >= 0, self.responses[ages.clip(0)], 0)
        oldest = by_age[:, :2].transpose(0, 2, 1, 3).reshape(n * size, -1)
        X = linalg.svd(oldest, full_matrices=False)[0][:, : equations.n_unit_roots]
        values, vectors = np.linalg.eigh(equations.cov)
        L = (
            (by_age @ (vectors * np.sqrt(values.clip(0))))
            .transpose(0, 2, 1, 3)
            .reshape(n * size, -1)
        )
        self.X, self.L = X, L - X @ (X.T @ L)

    def given(self, y):
        """The marginal log-likelihood, and every variable's mean and variance."""
        seen = ~np.isnan(y.ravel())
        errors, X, L = (y - self.mean).ravel()[seen], self.X[seen], self.L[seen]
        if X.size and np.linalg.svd(X, compute_uv=False)[-1] < 1e-3:
            return None
        K = linalg.null_space(X.T).T if X.size else np.eye(len(errors))
        loglike = stats.multivariate_normal(cov=K @ L @ L.T @ K.T).logpdf(K @ errors)
        through = self.X @ np.linalg.pinv(X)
        rest = self.L - through @ L
        gain = rest @ np.linalg.pinv(K @ L)
        mean = self.mean.ravel() + (through + gain @ K) @ errors
        return loglike, mean.reshape(y.shape), ((rest - gain @ K @ L) ** 2).sum(1).reshape(y.shape)


def check_equations(seed):
    """The likelihood, its gradient, the variables, forecasts, an update and the responses."""
    rng = np.random.default_rng(seed)
    equations, u = random_equations(rng), rng.normal(size=N + AHEAD)
    names = [f"x{i}" for i in range(len(equations.cov))]
    series = [names[i] for i in equations.observed]
    y = np.full((N + AHEAD, len(names)), np.nan)
    y[:N, equations.observed] = rng.normal(size=(N, len(series)))
    y[1 : N - 1][rng.random((N - 2, len(names))) < 0.15] = np.nan
    dense = Unrolled(equations, u)
    if (expected := dense.given(y)) is None:  # the series do not tell a trend
        return False
    loglike, mean, var = expected

    inputs = ["u"] if "u[" in equations.text else []
    model, params = ss.Dynamics(equations.text, series, inputs), equations.params
    frame = pd.DataFrame(y, columns=names).assign(u=u)[series + inputs]
    options = {"backend": rng.choice(["kalman", "sem"]).item(), "likelihood": "marginal"}
    result = model.condition(frame.iloc[:N], params, **options)
    np.testing.assert_allclose(result.loglike, loglike, rtol=1e-6)
    states, columns = result.states(), [f"dynamics.{name}" for name in names]
    np.testing.assert_allclose(states.mean[columns], mean[:N], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(states.var[columns], var[:N], rtol=1e-5, atol=1e-5)
    forecast = result.forecast(AHEAD, exog=frame[inputs].iloc[N:] if inputs else None)
    for ours, theirs in ((forecast.mean, mean), (forecast.var, var)):
        np.testing.assert_allclose(pd.DataFrame(ours), theirs[N:, equations.observed], 1e-5, 1e-5)
    earlier = model.condition(frame.iloc[: N - 4], params, **options)
    np.testing.assert_allclose(earlier.update(frame.iloc[N - 4 : N]).loglike, loglike, rtol=1e-6)

    likelihood = model._likelihood(frame.iloc[:N], options["backend"], "marginal")[1]
    theta = likelihood.space.vector(params)
    direction = rng.normal(size=len(theta)) * 1e-5
    change = (likelihood.value(theta + direction) - likelihood.value(theta - direction)) / 2
    for objective in (likelihood, likelihood.on_filter) if len(theta) else ():
        slope = objective.evaluate(theta, True).gradient @ direction
        np.testing.assert_allclose(slope, change, rtol=1e-4, atol=1e-9)

    if not np.triu(equations.cov, 1).any() and model._structure.block.Q:
        responses = result.impulse_responses(4, orthogonal=False).mean
        for shock in responses.columns.unique(0):
            theirs = dense.responses[:5, equations.observed, columns.index(shock)]
            np.testing.assert_allclose(pd.DataFrame(responses[shock]), theirs, atol=1e-8)
    return True
