"""Random models of several series: VARs, factors, correlations and weighted spans, with their
scenarios, nowcasts and news."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ssdsl as ss
from tests.random_models.cases import HORIZON
from tests.random_models.oracle import Basis, Given

PERIODS, NAMES = 12, ["a", "b", "c"]


def _named(prefix, matrix, rows, columns):
    return {f"{prefix}[{rows[i]},{columns[j]}]": x for (i, j), x in np.ndenumerate(matrix)}


def _draw(rng):
    """A model, its parameters, and y as variables (periods, series, basis)."""
    own = ["f", "g"] if rng.random() < 0.5 else NAMES
    k, p, q, n = len(own), int(rng.integers(3)), int(rng.integers(2)), PERIODS + HORIZON
    phi, theta = rng.uniform(-0.15, 0.15, (p, k, k)), rng.uniform(-0.6, 0.6, (q, k, k))
    model, loadings = ss.VAR(own, p, q), np.eye(3, k)
    root = np.tril(rng.uniform(-0.5, 0.5, (k + 1, k + 1)), -1) + np.eye(k + 1)
    cov, has_level = root @ root.T, rng.random() < 0.6
    params = _named("var.cov", cov[:k, :k], own, own)
    params |= {f"var.var[{name}]": cov[i, i] for i, name in enumerate(own)}
    for kind, matrices in (("phi", phi), ("theta", theta)):
        for lag, matrix in enumerate(matrices, 1):
            params |= _named(f"var.{kind}{lag}", matrix, own, own)
    if k < 3:
        loadings[2] = rng.normal(size=2)
        model = ss.Factor(model, {"a": [1, 0], "b": [0, 1], "c": None})
        params |= _named("factor.loading", loadings, NAMES, own)
    if has_level:
        model = (model + ss.LocalLevel(cov[k, k]).on("b")).correlate()
        params |= {f"cov[var.value[{x}],level.value[b]]": cov[i, k] for i, x in enumerate(own)}

    # A long run from zero stands for the stationary start.
    burn = 60
    basis = Basis((k + 1) * (n + burn) + 3 * n + 1)
    shocks = basis.normal(block_diag(*[cov] * (n + burn))).reshape(n + burn, k + 1, -1)
    x = np.zeros(shocks[:, :k].shape)
    for t in range(2, n + burn):
        x[t] = shocks[t, :k] + sum(m @ x[t - lag] for lag, m in enumerate(phi, 1))
        x[t] += sum(m @ shocks[t - lag, :k] for lag, m in enumerate(theta, 1))
    y = loadings @ x[burn:]
    if has_level:
        y[:, 1] += basis.diffuse(1) + shocks[burn:, k].cumsum(axis=0)
    if k < 3 or rng.random() < 0.5:
        model += ss.MeasurementNoise(0.4)
        y += basis.normal(0.4 * np.eye(3 * n)).reshape(y.shape)
    return model, {name: params[name] for name in model.parameters}, basis, y


def check_joint(seed):
    rng = np.random.default_rng(seed)
    model, params, basis, single = _draw(rng)
    weights, spanned = rng.uniform(0.2, 1, rng.integers(2, 5)), int(rng.integers(3))
    y = single.copy()
    y[:, spanned] = sum(w * np.roll(y[:, spanned], lag, 0) for lag, w in enumerate(weights[::-1]))
    values, new = y @ rng.normal(size=y.shape[-1]), rng.random(y.shape[:2]) < 0.85
    new[: len(weights) - 1, spanned], new[PERIODS:], new[4] = False, False, True
    old = new & (rng.random(new.shape) < 0.8)
    old[4], old[PERIODS - 1] = True, False
    before = values + (rng.random(new.shape) < 0.1)

    def data(numbers, seen, rows=slice(PERIODS)):
        frame = pd.DataFrame(np.where(seen, numbers, np.nan), columns=NAMES)[rows]
        return ss.Data(frame, span={NAMES[spanned]: list(weights)})

    def moments(variables, numbers, seen):
        return Given(basis, y[seen], numbers[seen]).moments(variables)

    for backend in ("kalman", "sem"):
        result = model.condition(data(before, old, slice(PERIODS - 1)), params, backend, "diffuse")
        expected = Given(basis, y[old], before[old]).loglike("diffuse")
        assert result.loglike == pytest.approx(expected, abs=1e-6)
        filled = result.update(data(before, new))
        expected = Given(basis, y[new], before[new]).loglike("diffuse")
        assert filled.loglike == pytest.approx(expected, abs=1e-6)

        given = new.copy()
        given[PERIODS:] = rng.random((HORIZON, 3)) < 0.4
        found = filled.forecast(HORIZON, given=data(before, given, slice(PERIODS, None)).frame)
        expected = moments(single[PERIODS:].reshape(3 * HORIZON, -1), before, given)
        assert_allclose([np.ravel(found.mean), np.ravel(found.var)], expected, atol=1e-6)

        at, series = int(rng.integers(5, len(y))), int(rng.integers(3))
        found, target = result.nowcast(NAMES[series], at), y[at, [series]]
        assert_allclose([found.mean, found.var], moments(target, before, old), atol=1e-6)
        news = result.news(data(values, new), NAMES[series], at)
        first, revised, last = (
            moments(target, *vintage)[0][0]
            for vintage in ((before, old), (values, old), (values, new))
        )
        impacts = [news.impact[news.kind == kind].sum() for kind in ("revised", "new")]
        assert_allclose(impacts, [revised - first, last - revised], atol=1e-6)
        assert_allclose(
            news.expected[news.kind == "new"], moments(y[new & ~old], values, old)[0], atol=1e-6
        )
    return True
