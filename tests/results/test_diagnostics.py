import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss
from ssdsl.posteriors.residuals import correlogram

WHITE = ss.MeasurementNoise(var=1)  # its residuals are the data


def test_statistics_are_the_textbook_ones():
    y = np.random.default_rng(0).standard_t(5, 90)
    report, e, lags = WHITE.condition(y, {}).diagnostics(), y - y.mean(), np.arange(1, 20)
    r = np.correlate(e, e, "full")[89 + lags] / (e @ e)
    q, ratio = 90 * 92 * (r**2 / (90 - lags)).sum(), (y[60:] ** 2).sum() / (y[:30] ** 2).sum()
    tail = min(stats.f.cdf(ratio, 30, 30), stats.f.sf(ratio, 30, 30))
    assert report.loc["ljung_box"].tolist() == approx([q, stats.chi2.sf(q, 19)])
    assert report.loc["normality"].tolist() == approx(list(stats.jarque_bera(y)))
    assert report.loc["heteroskedasticity"].tolist() == approx([ratio, 2 * tail])


def with_gaps(y, rng):
    return np.where(rng.random(len(y)) < 0.3, np.nan, y)


def as_panel(y, rng):
    rows = np.arange(len(y))
    return ss.Data(pd.DataFrame({"y": y, "u": rows // 6, "t": rows % 6}), time="t", unit="u")


def as_repeated(y, rng):
    times = np.sort(rng.integers(0, 80, len(y)))
    return ss.Data(pd.DataFrame({"y": y, "t": times}), time="t", repeated=True)


@pytest.mark.parametrize("layout", [with_gaps, as_panel, as_repeated])
def test_size_and_power_in_each_layout(layout):
    def p_values(y):
        return WHITE.condition(layout(y, rng), {}).diagnostics().p_value

    rng = np.random.default_rng(1)
    null = pd.DataFrame([p_values(rng.normal(size=240)) for _ in range(150)])
    assert (null < 0.1).mean().between(0.03, 0.18).all()
    assert p_values(np.convolve(rng.normal(size=247), np.ones(8), "valid")).ljung_box < 1e-3
    assert p_values(rng.exponential(size=240)).normality < 1e-3


def test_a_panel_is_ordered_by_time_and_pairs_stay_within_units():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(40, 6)) * np.arange(1, 7)
    result, e = WHITE.condition(as_panel(y.ravel(), rng), {}), y - y.mean()
    ratio = (y[:, 4:] ** 2).sum() / (y[:, :2] ** 2).sum()
    assert result.diagnostics().statistic["heteroskedasticity"] == approx(ratio)
    expected = [(e[:, k:] * e[:, :-k]).sum() / (e * e).sum() for k in range(1, 6)]
    assert correlogram(result._conditioned.data, y.ravel()).values == approx(expected)


def test_totals_are_tested_at_their_own_spacing():
    totals = np.random.default_rng(3).normal(size=30)
    y = np.where(np.arange(120) % 4 == 3, np.repeat(totals, 4), np.nan)
    found = WHITE.condition(ss.Data(pd.DataFrame({"y": y}), span=4), {}).diagnostics()
    pd.testing.assert_frame_equal(found, WHITE.condition(totals, {}).diagnostics())


def test_each_series_is_tested_alone():
    frame = pd.DataFrame(np.random.default_rng(4).normal(size=(50, 3)), columns=list("abc"))
    frame.loc[3:, "c"] = np.nan
    found = WHITE.on(*"abc").condition(frame, {}).diagnostics("symmetric")
    assert found.loc["b"].to_numpy() == approx(WHITE.condition(frame.b, {}).diagnostics().values)
    assert found.loc["c"].isna().all(axis=None)


def test_refusals():
    result = WHITE.condition([1.0, 2, 0], {})
    with pytest.raises(ss.DataError, match="at least 5 residuals"):
        result.diagnostics()
    with pytest.raises(ss.ModelError, match="serially correlated"):
        result.diagnostics("auxiliary")
    with pytest.raises(ss.ModelError, match="Did you mean 'standardized'"):
        result.diagnostics("standardised")
