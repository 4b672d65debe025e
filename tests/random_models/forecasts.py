"""Damped trends with drifts, events and transforms: likelihoods, forecasts and running totals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssdsl as ss
from tests.random_models.checks import BACKENDS, REGULAR
from tests.random_models.oracle import Basis, Given

STEPS = 3


def check_forecasts(seed):
    rng = np.random.default_rng(seed)
    n, unit = int(rng.integers(12, 20)), 10 ** rng.uniform(-9, 9)
    damping, (level, slope, noise) = rng.uniform(0.1, 0.95), 10 ** rng.uniform(-3, -2, 3)
    kind, when = str(rng.choice(["pulse", "level", "slope"])), [int(rng.integers(3, n - 3)), n + 1]
    t, basis = np.arange(n + STEPS), Basis(4 * (n + STEPS))
    since = t[:, None] - when
    event = {"pulse": since == 0, "level": since >= 0, "slope": np.maximum(since + 1, 0)}[kind]
    slopes = basis.path(np.array([[damping]]), np.array([[slope]]), "stationary", len(t))[:, 0]
    z = basis.path(np.eye(1), np.array([[level]]), "diffuse", len(t))[:, 0]
    z += slopes.cumsum(axis=0) - slopes + basis.normal(noise * np.eye(len(t)))
    z += np.column_stack([t, event.sum(axis=1)]) @ basis.diffuse(2)
    seen = (t < n) & ((rng.random(len(t)) > 0.15) | (t == when[0]))
    values = z @ rng.normal(size=z.shape[1]) * 0.1
    given = Given(basis, z[seen], values[seen])
    if given.conditioning("diffuse") < REGULAR or given.rank < 3:
        return False

    model = ss.DampedTrend(damping) + ss.Drift() + ss.Events({"e": when}, kind)
    model += ss.MeasurementNoise()
    variances = dict(
        zip(("trend.level_var", "trend.slope_var", "noise.var"), (level, slope, noise), strict=True)
    )
    values, sums = np.where(seen, values, np.nan)[:n], np.tri(STEPS)
    mean, var = given.moments(z[n:])
    # Cov(a, b) = (Var(a + b) − Var a − Var b) / 2
    cov = np.array([given.moments(z[n:] + row)[1] for row in z[n:]]) / 2 - (var + var[:, None]) / 2
    y_mean = unit * np.exp(mean + var / 2)
    for backend in BACKENDS:
        plain = model.condition(
            unit * values, {k: v * unit**2 for k, v in variances.items()}, backend
        )
        logged = model.transformed("log").condition(unit * np.exp(values), variances, backend)
        jacobian = -np.nansum(values + np.log(unit))
        assert logged.loglike == pytest.approx(given.loglike("diffuse") + jacobian, abs=1e-6)
        expected = [
            (unit * mean, unit**2 * cov),
            (y_mean, np.outer(y_mean, y_mean) * np.expm1(cov)),
        ]
        for result, (centre, spread) in zip((plain, logged), expected, strict=True):
            for cumulative, A in [(False, np.eye(STEPS)), (True, sums)]:
                found = result.forecast(STEPS, cumulative=cumulative)
                assert_allclose(found.mean, A @ centre, rtol=1e-6, atol=1e-8 * unit)
                assert_allclose(found.var, (A @ spread @ A.T).diagonal(), rtol=1e-6)
    return True
