"""Random panels in which one parameter varies by unit, against a fine grid of its values."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import ssdsl as ss

GRID = np.linspace(-6, 6, 61)
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(0.2)


def covariances(params, n):
    """Of a random effect, an AR(1) and noise, for each of many values of the parameters."""
    phi, ar, effect, noise = (
        np.reshape(params[name], (-1, 1, 1))
        for name in ("ar.phi1", "ar.var", "effect.var", "noise.var")
    )
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return effect + ar / (1 - phi**2) * phi**lags + noise * np.eye(n)


def check_varying(seed):
    """The likelihood, its gradient, the coefficients, the units' parameters and a forecast."""
    rng, units, n = np.random.default_rng(seed), 5, 9
    params = {"ar.phi1": rng.uniform(-0.6, 0.6)}
    params |= {name: rng.uniform(0.3, 1.5) for name in ("ar.var", "effect.var", "noise.var")}
    name, spread = rng.choice(list(params)).item(), rng.uniform(0.05, 0.8)
    x, y = rng.normal(size=(2, units, n + 1))
    y[:, 1:][rng.random((units, n)) < 0.2], y[:, -1] = np.nan, np.nan
    median, deviations = params[name], spread**0.5 * GRID
    if name == "ar.phi1":
        values = 2 * special.expit(special.logit((median + 1) / 2) + deviations) - 1
    else:
        values = median * np.exp(deviations)
    V = covariances(params | {name: values}, n + 1)

    def parts(beta):
        for errors in y - beta[0] - beta[1] * x:
            seen = ~np.isnan(errors)
            own = V[:, seen][:, :, seen]
            gains = np.linalg.solve(own, np.broadcast_to(errors[seen, None], (*own.shape[:2], 1)))[
                ..., 0
            ]
            logs = seen.sum() * np.log(2 * np.pi) + np.linalg.slogdet(own)[1] + gains @ errors[seen]
            yield LOG_WEIGHTS - logs / 2, (V[:, -1, seen] * gains).sum(axis=1)

    best = optimize.minimize(lambda b: -sum(special.logsumexp(x) for x, _ in parts(b)), [0, 0])
    logs, ahead = map(np.array, zip(*parts(best.x), strict=True))
    weights = special.softmax(logs, axis=1)

    unit, time = np.divmod(np.arange(y.size), n + 1)
    rows = pd.DataFrame({"unit": unit, "time": time, "x": x.ravel(), "y": y.ravel()})
    data = ss.Data(rows[rows.time < n], "y", "time", "unit")
    terms = (
        ss.Intercept() + ss.Regression("x") + ss.RandomEffect() + ss.AR(1) + ss.MeasurementNoise()
    )
    model, params = terms.vary(name), params | {f"unit_var[{name}]": spread}
    result = model.condition(data, params, backend=rng.choice(["kalman", "sem"]).item())
    np.testing.assert_allclose(result.loglike, -best.fun, atol=1e-3 * units)
    np.testing.assert_allclose(result.coefficients.estimate, best.x, atol=1e-3)
    np.testing.assert_allclose(result.unit_params.mean[name], weights @ values, atol=3e-3)
    expected = best.x[0] + best.x[1] * x[:, -1] + (weights * ahead).sum(axis=1)
    forecast = result.forecast(1, exog=rows[rows.time == n].drop(columns="y"))
    np.testing.assert_allclose(forecast.mean, expected, atol=3e-3)
    for seen, shares, means, var in zip(~np.isnan(y), weights, ahead, forecast.var, strict=True):
        cross = V[:, seen, -1:]
        left = V[:, -1, -1] - (cross * np.linalg.solve(V[:, seen][:, :, seen], cross)).sum((1, 2))
        np.testing.assert_allclose(var, shares @ (left + (means - shares @ means) ** 2), rtol=5e-3)

    likelihood = model._likelihood(data, "kalman", None)[1]
    theta, step = likelihood.space.vector(params), 1e-4 * rng.normal(size=len(params))
    change = (likelihood.value(theta + step) - likelihood.value(theta - step)) / 2
    np.testing.assert_allclose(likelihood.evaluate(theta).gradient @ step, change, 1e-2, 1e-6)
    return True
