"""Running totals and sample paths, against dense Gaussian algebra and closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from ssdsl.data import join
from tests.cases import CASES, NOISE, drawn
from tests.dense import dense

STEPS = 4
FAIR = [name for name in CASES if name not in ("uneven", "totals", "means", "moving means")]


def inputs_for(result):
    data, rng = result._with_states.data, np.random.default_rng(5)
    if data.repeated:
        return pd.DataFrame({"x": [0.3, -1.0]})
    if not (names := data.needs.columns()):
        return None
    if data.units is None:
        return {name: rng.uniform(0.5, 2, STEPS).tolist() for name in names}
    index = pd.MultiIndex.from_product([data.units, range(20)], names=["unit", "t"])
    return pd.DataFrame({name: rng.uniform(0.5, 2, len(index)) for name in names}, index)


def joint_of(result, exog):
    """The mean (rows, series) and covariance of the future, and the unit of each row."""
    own, future = result._with_states, result._future(STEPS, exog)
    whole = join([own.data, future])
    rows = np.flatnonzero(whole.period > future.earlier[1, whole.row_units()])
    algebra, p = dense(own.likelihood.on(whole).system_map.at(own.theta)), len(whole.series)
    mean, cov = algebra.given(algebra.observations[rows, :p].reshape(len(rows) * p, -1))
    return mean.reshape(-1, p), cov, whole.row_units()[rows]


@pytest.mark.parametrize("backend", ["kalman", "sem"])
@pytest.mark.parametrize("case", FAIR)
def test_totals_and_paths_have_the_joint_distribution(case, backend):
    model, data, params = drawn(case)
    result = model.condition(data, params, backend=backend)
    exog = inputs_for(result)
    mean, cov, units = joint_of(result, exog)
    paths = result.sample_forecasts(STEPS, 8000, exog, seed=0).reshape(8000, -1)
    std = np.sqrt(cov.diagonal())
    assert (paths.mean(axis=0) - mean.ravel()) / std == approx(0, abs=0.05)
    assert (np.cov(paths.T) - cov) / np.outer(std, std) == approx(0, abs=0.07)
    if result._with_states.data.repeated:
        with pytest.raises(ss.ModelError, match="one row a period"):
            result.forecast(STEPS, exog, cumulative=True)
        return
    sums = np.kron(np.tril(units[:, None] == units), np.eye(mean.shape[1]))
    totals = result.forecast(STEPS, exog, cumulative=True)
    assert np.ravel(totals.mean) == approx(sums @ mean.ravel(), abs=1e-8)
    assert np.ravel(totals.var) == approx((sums @ cov @ sums.T).diagonal(), rel=1e-7)


def test_totals_after_aggregates():
    model, data, params = drawn("means")
    result, q = model.condition(data, params), params["level.var"]
    assert result.forecast(3, cumulative=True).var.tolist() == approx([q, 5 * q, 14 * q])


def test_totals_count_only_the_chosen_times():
    model, y, params = drawn("uneven")
    result, times = model.condition(y, params), pd.Index(y.index[-1] + np.array([0.5, 0.7, 3]))
    paths = result.sample_forecasts(3, 40_000, times, seed=0).cumsum(axis=1)
    totals = result.forecast(3, times, cumulative=True)
    assert totals.var.tolist() == approx(paths.var(axis=0), rel=0.03)


def test_a_season_never_seen_leaves_later_totals_open():
    y = np.random.default_rng(0).normal(size=20)
    y[1::4] = np.nan
    model = ss.LocalLevel(1) + ss.Seasonal(4, 0) + ss.MeasurementNoise(1)
    result = model.condition(y, {})
    assert np.isinf(result.forecast(3, cumulative=True).var).tolist() == [False, True, True]
    assert np.isnan(result.sample_forecasts(3, 2)).tolist() == [[False, True, False]] * 2


def test_switching_paths_have_the_moments_of_the_filter():
    rng, regimes = np.random.default_rng(0), {"calm": {}, "wild": {"ar.var": 9, "ar.phi1": 0.2}}
    model = ss.Switching(ss.AR(1) + ss.Intercept() + NOISE, regimes, [[0.9, 0.1], [0.3, 0.7]])
    params = {"ar.phi1": 0.8, "ar.var": 1, "noise.var": 0.5}
    result = model.condition(3 + 2 * rng.normal(size=40), params)
    paths, each = result.sample_forecasts(5, 60_000, seed=1), result.forecast(5)
    assert paths.mean(axis=0) == approx(each.mean.to_numpy(), abs=0.03)
    assert paths.var(axis=0) == approx(each.var.to_numpy(), rel=0.04)
    totals = result.forecast(5, cumulative=True)
    assert totals.var.iloc[-1] == approx(paths.sum(axis=1).var(), rel=0.05)
    assert totals.quantile(0.9).iloc[-1] == approx(np.quantile(paths.sum(axis=1), 0.9), rel=0.02)


def test_bad_requests():
    result = ss.LocalLevel(1).condition([1, 2, 3], {})
    with pytest.raises(ss.ModelError, match="draws"):
        result.sample_forecasts(3, 0)
    with pytest.raises(ss.ModelError, match="limit"):
        result.sample_forecasts(1000, 10**7)
    with pytest.raises(ss.ModelError, match="cumulative"):
        result.forecast(3, cumulative="yes")
