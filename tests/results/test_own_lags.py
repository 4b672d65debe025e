"""A series that has its own lags as regressors is fed back."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.signal import lfilter

import ssdsl as ss

RNG = np.random.default_rng(0)
X = RNG.normal(size=66)
Y = lfilter([1], [1, -0.5, -0.2], 1 + X + RNG.normal(size=66))
FRAME = pd.DataFrame({"y": Y, "x": X})
PAST, AHEAD = ss.Data(FRAME[:60], target="y"), FRAME[["x"]][60:]
ARX = ss.Intercept() + ss.Regression("y", lags=[1, 2]) + ss.Regression("x", name="x") + ss.AR(0)
DESIGN = np.c_[np.ones(58), Y[1:59], Y[:58], X[2:60]]
B, B_COV = np.linalg.lstsq(DESIGN, Y[2:60], rcond=None)[0], np.linalg.inv(DESIGN.T @ DESIGN)


def by_hand(b, steps=6):
    y = list(Y[58:60])
    for x in X[60 : 60 + steps]:
        y.append(b @ [1, y[-1], y[-2], x])
    return np.array(y[2:])


def covariance_by_hand():
    slopes = np.array([by_hand(B + 1e-20j * e).imag * 1e20 for e in np.eye(4)]).T
    psi = lfilter([1], [1, -B[1], -B[2]], np.eye(6), axis=0)
    return slopes @ B_COV @ slopes.T + psi @ psi.T


@pytest.mark.parametrize("backend", ["kalman", "sem"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_forecasts_follow_the_recursion_and_the_delta_method(backend, cumulative):
    A = np.tri(6) if cumulative else np.eye(6)
    result = ARX.condition(PAST, {"ar.var": 1}, backend)
    for exog in (AHEAD, X[60:]):
        forecast = result.forecast(6, exog, cumulative=cumulative)
        assert forecast.mean.to_numpy() == approx(A @ by_hand(B))
        assert forecast.var.to_numpy() == approx(np.diag(A @ covariance_by_hand() @ A.T))


def test_paths_nowcasts_updates_and_effects_feed_back_too():
    result = ARX.condition(PAST, {"ar.var": 1})
    forecast, paths = result.forecast(6, AHEAD), result.sample_forecasts(6, 20_000, AHEAD, seed=0)
    coefficients = np.random.default_rng(0).multivariate_normal(B, B_COV, 2000)
    exact = np.mean([by_hand(b) + by_hand(2 * B - b) for b in coefficients], axis=0) / 2
    assert paths.mean(axis=0) == approx(exact, abs=0.04)
    assert paths.var(axis=0) == approx(forecast.var.to_numpy(), rel=0.08)
    assert result.nowcast("y", 63, AHEAD).mean.item() == approx(forecast.mean[63])
    updated = ARX.condition(ss.Data(FRAME[:50], target="y"), {"ar.var": 1}).update(FRAME[50:60])
    assert updated.forecast(6, AHEAD).var.to_numpy() == approx(forecast.var.to_numpy())
    effect = result.effect(FRAME[60:])
    assert effect.pointwise.mean.to_numpy() == approx(Y[60:] - by_hand(B))
    assert effect.cumulative.var.iloc[-1] == approx(covariance_by_hand().sum())


def test_a_gap_at_the_end_of_the_data_is_fed_back():
    ragged = FRAME[:62].assign(y=np.r_[Y[:60], np.nan, np.nan])
    forecast = ARX.condition(ss.Data(ragged, target="y"), {"ar.var": 1}).forecast(4, AHEAD[2:])
    assert forecast.mean.to_numpy() == approx(by_hand(B)[2:])
    assert forecast.var.to_numpy() == approx(covariance_by_hand().diagonal()[2:])


def test_given_values_take_precedence():
    result = ARX.condition(PAST, {"ar.var": 1})
    expected = np.c_[np.ones(6), Y[59:65], Y[58:64], X[60:]] @ B
    assert result.forecast(6, FRAME[60:]).mean.to_numpy() == approx(expected)
    scenario = result.forecast(3, AHEAD, given=FRAME.y[60:61]).mean
    longer = ARX.condition(ss.Data(FRAME[:61], target="y"), {"ar.var": 1})
    assert scenario[1:].to_numpy() == approx(longer.forecast(2, AHEAD).mean.to_numpy())
    with pytest.raises(ss.ModelError, match="Give the values before"):
        result.forecast(3, AHEAD, given=FRAME.y[62:63])


def test_a_regressor_that_only_shares_the_name_is_not_fed_back():
    model = ss.Regression(FRAME[["y"]] + 1, lags=[1]) + ss.AR(0)
    with pytest.raises(ss.DataError, match="exog"):
        model.condition(FRAME.y, {"ar.var": 1}).forecast(3)


def test_a_varying_coefficient_is_simulated():
    model = ss.Regression("y", lags=[1], varying=True, var=0.01) + ss.MeasurementNoise(var=1)
    result = model.condition(PAST, {})
    (b, error), rng = result.coefficients.iloc[0], np.random.default_rng(1)
    b, y = rng.normal(b, error, 200_000), Y[59]
    for _ in range(3):
        b = b + rng.normal(0, 0.1, len(b))
        y = b * y + rng.normal(size=len(b))
    forecast = result.forecast(3)
    assert [forecast.mean[62], forecast.var[62]] == approx([y.mean(), y.var()], rel=0.05)
    assert forecast.quantile(0.9)[62] == approx(np.quantile(y, 0.9), rel=0.03)
    assert result.forecast(3, cumulative=True).mean[62] == approx(forecast.mean.sum())


def test_responses_through_a_varying_coefficient_are_simulated():
    model = ss.Regression("y", lags=[1], varying=True, var=0.01) + ss.MeasurementNoise(var=1)
    result = model.condition(PAST, {})
    (b, error), responses = result.coefficients.iloc[0], result.impulse_responses(2)
    # With b[t] a random walk, a unit of noise becomes b[2], and then b[2] b[3].
    expected = [1, b, b**2 + error**2 + 0.02]
    assert responses.mean["noise", "y"].tolist() == approx(expected, rel=0.03)
    assert responses.var["noise", "y"][1] == approx(error**2 + 0.02, rel=0.08)
    assert responses.mean["regression.y_lag1", "y"][0] == approx(0.1 * Y[59])


def test_counts_and_logarithms_feed_back_in_the_data_s_units():
    counts = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 60) + 1.0})
    lag = ss.Intercept() + ss.Regression("y", lags=[1])
    for model in (lag + ss.Poisson(), (lag + ss.MeasurementNoise(var=0.2)).transformed("log")):
        result = model.condition(ss.Data(counts, target="y"), {})
        forecast, paths = result.forecast(3), result.sample_forecasts(3, 4000, seed=1)
        assert forecast.mean[60] == approx(result.forecast(1).mean.item(), rel=0.02)
        assert paths.mean(axis=0) == approx(forecast.mean.to_numpy(), rel=0.04)
        assert result.simulate(0).iloc[0] == approx(counts.y[0])


def test_series_that_read_each_other_in_a_panel():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"u": np.repeat([0, 1], 20), "t": np.tile(range(20), 2)})
    rows = rows.assign(a=rng.normal(size=40), b=rng.normal(size=40))
    model = ss.Regression("b", name="on_b").on("a") + ss.Regression("a", lags=[1]).on("b")
    result = (model + ss.MeasurementNoise(var=1).on("a", "b")).condition(
        ss.Data(rows, time="t", unit="u"), {}
    )
    (now, lagged), last = result.coefficients.estimate, rows.a.iloc[-1]
    forecast = result.forecast(2).mean.loc[1]
    b = lagged * last * np.array([1, now * lagged])
    assert forecast[["a", "b"]].to_numpy() == approx(np.c_[now * b, b])
    responses = result.impulse_responses(1).mean["noise[b]"]
    assert responses["a"].tolist() == approx([now, now * lagged * now])


def test_responses_and_decompositions_pass_through_the_lags():
    fit = ARX.fit(PAST)
    psi = lfilter([1], [1, -B[1], -B[2]], np.eye(58)[0])
    responses = fit.impulse_responses(5, orthogonal=False)
    assert responses.mean.to_numpy().ravel() == approx(psi[:6])
    assert responses.var.iloc[1, 0] == approx(fit.params["ar.var"] * B_COV[1, 1])
    history = fit.historical_decomposition()["y"][2:]
    assert history["ar.value"].to_numpy() == approx(np.convolve(Y[2:60] - DESIGN @ B, psi)[:58])


def test_new_data_keep_their_first_values_and_feed_back():
    result = ARX.condition(PAST, {"ar.var": 1e-16})
    new = result.simulate(seed=0).to_numpy()
    assert new[:2] == approx(Y[:2])
    assert new[2:] == approx(np.c_[np.ones(58), new[1:-1], new[:-2], X[2:60]] @ B, abs=1e-6)
    draws = ARX.fit(PAST).bootstrap(20).draws["ar.var"]
    assert draws.mean() == approx(ARX.fit(PAST).params["ar.var"], rel=0.15)


def test_scores_do_not_read_the_future():
    y = pd.DataFrame({"y": lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=100))})
    models = {"lag": ss.Regression("y", lags=[1]) + ss.AR(0), "ar": ss.AR(1)}
    scores = ss.compare(models, ss.Data(y, target="y"), horizon=4).forecast_mse
    assert scores["lag"] == approx(scores["ar"], rel=0.02)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_noise_shocks_of_a_regression_on_own_lags_are_its_residuals(correlated):
    noise = ss.MeasurementNoise().on("y", "x", correlated=correlated)
    model = ss.Intercept() + ss.Regression(["y", "x"], lags=[1]) + noise
    fit, design = model.fit(FRAME, likelihood="profile"), np.c_[np.ones(65), FRAME[:-1]]
    errors = FRAME[1:].to_numpy() - design @ np.linalg.lstsq(design, FRAME[1:], rcond=None)[0]
    root = np.linalg.cholesky(errors.T @ errors / 65 * (1 if correlated else np.eye(2)))
    shocks = fit.shocks().mean
    assert list(shocks) == list(fit.impulse_responses(1).mean.columns.unique("shock"))
    assert shocks[1:].to_numpy() == approx(np.linalg.solve(root, errors.T).T, abs=1e-3)
    assert fit.shocks(orthogonal=False).mean[1:].to_numpy() == approx(errors, abs=1e-6)
    leverage = np.diag(design @ np.linalg.pinv(design))
    assert fit.shocks().var[1:].to_numpy() == approx(np.c_[leverage, leverage])


def test_a_switching_model_feeds_back_its_own_lag_in_forecasts_and_new_data():
    y = pd.Series(np.random.default_rng(0).normal(size=80), name="y")
    chain = [[0.9, 0.1], [0.3, 0.7]]
    lag = ss.Regression("y", lags=[1], initial=ss.Known([1], [[0]]))
    lagged, params = lag + ss.MeasurementNoise(), {"noise.var": 1}
    fed = ss.Switching(lagged, {"calm": {}, "wild": {"noise.var": 9}}, chain).condition(y, params)
    chances = fed.regime_probabilities().to_numpy()[-1]
    variances = [chances @ np.linalg.matrix_power(chain, h) @ [1, 9] for h in (1, 2, 3)]
    forecast = fed.forecast(3)
    assert forecast.mean.to_numpy() == pytest.approx([y.iloc[-1]] * 3, abs=0.1)
    assert forecast.var.to_numpy() == pytest.approx(np.cumsum(variances), rel=0.06)
    drawn = fed.simulate(seed=0)
    assert drawn[0] == y[0] and drawn.autocorr() > 0.7


def test_a_stream_feeds_its_forecasts_back_as_a_result_does():
    y = pd.Series(np.random.default_rng(0).normal(size=40), name="y")
    model = ss.Regression("y", lags=[1, 2]) + ss.LocalLevel(var=0.1) + ss.MeasurementNoise(1)
    stream = model.condition(y[:30], {}).stream()
    for value in y[30:]:
        stream.step(value)
    ours, expected = stream.forecast(5), model.condition(y, {}).forecast(5)
    assert ours.mean.to_numpy() == pytest.approx(expected.mean.to_numpy())
    assert ours.var.to_numpy() == pytest.approx(expected.var.to_numpy())


def test_news_that_would_move_a_lag_is_refused():
    earlier = ARX.condition(ss.Data(FRAME[:59], target="y"), {"ar.var": 1})
    with pytest.raises(ss.ModelError, match="'y_lag1' repeats a series, and at 60 it is open, new"):
        earlier.news(PAST, "y", 60, AHEAD[:1])


def test_news_of_another_series_adds_up_beside_a_lag():
    model = ss.VAR(["y", "x"], phi=[np.eye(2) / 2], cov=[[1, 0.5], [0.5, 1]])
    model += ss.Regression("y", lags=[1]).on("y")
    later = FRAME[:60].assign(y=FRAME.y[:59])
    old, new = (model.condition(rows, {}) for rows in (FRAME[:59], later))
    change = new.nowcast("y", 59).mean - old.nowcast("y", 59).mean
    assert old.news(later, "y", 59).impact.tolist() == approx(change.tolist())
