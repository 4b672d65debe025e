import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from tests import cases

matplotlib = pytest.importorskip("matplotlib")
LEVEL = ss.LocalLevel(var=1) + ss.MeasurementNoise(var=1)


def series(index):
    return pd.Series(np.random.default_rng(0).normal(size=len(index)).cumsum(), index)


QUARTERS = series(pd.period_range("2001Q1", periods=40, freq="Q"))


def test_a_forecast_shows_its_mean_and_band_on_dates():
    forecast = LEVEL.condition(QUARTERS, {}).forecast(4)
    (ax,) = forecast.plot().axes
    times, mean = ax.lines[-1].get_data()
    assert pd.DatetimeIndex(times).to_period("Q").equals(forecast.mean.index)
    assert mean == approx(forecast.mean.to_numpy())
    band, (lower, upper) = ax.collections[0].get_paths()[0].vertices[:, 1], forecast.interval()
    assert [band.min(), band.max()] == approx([lower.min(), upper.max()], rel=1e-6)


def test_repeated_rows_are_placed_at_their_dates():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta([3, 0, 1, 3, 2, 1], "D")
    sales = pd.DataFrame({"day": days, "price": [5.0, 1, 2, 6, 4, 3]}, list("uvwxyz"))
    result = LEVEL.condition(ss.Data(sales, "price", "day", repeated=True), {})
    (ax,) = result.predict().plot().axes
    times, prices = ax.lines[0].get_data()
    assert pd.DatetimeIndex(times).equals(days.sort_values())
    assert prices == approx([1, 2, 3, 4, 5, 6])


def test_components_show_the_data_and_each_term():
    result = LEVEL.condition(QUARTERS, {})
    data, *terms = result.plot().axes
    assert data.lines[-1].get_ydata() == approx(QUARTERS.to_numpy())
    for ax in terms:
        assert ax.lines[-1].get_ydata() == approx(result.components().mean[ax.get_title()].values)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2001-03-24", periods=40, freq="h", tz="Europe/London"),
        pd.Index(pd.date_range("2001-01-01", periods=40, freq="MS").date),
        pd.Index(pd.date_range("2001-01-01", periods=40, freq="MS").strftime("%Y-%m")),
    ],
)
def test_every_kind_of_date_lies_on_a_date_axis(index):
    (ax,) = LEVEL.condition(series(index), {}).forecast(1).plot().axes
    assert matplotlib.dates.num2date(np.mean(ax.get_xlim())).year in (2001, 2002)


@pytest.mark.parametrize(
    ("case", "panels"),
    [("factor", 8), ("shared", 4), ("repeated", 5), ("totals", 5), ("uneven", 3)],
)
def test_every_layout(case, panels):
    model, data, params = cases.drawn(case)
    result = model.condition(data, params)
    assert len(result.plot().axes) == panels
    assert len(result.plot_diagnostics().axes) == 4 * len(result._conditioned.data.series)
    assert len(result.states("filtered").plot().axes) == len(model.system.states)
    assert result.predict().plot().axes


def test_a_shared_component_is_drawn_once():
    model, data, params = cases.drawn("shared")
    _, trend, effect, _ = model.condition(data, params).plot().axes
    assert (len(trend.lines), len(effect.lines)) == (1, 3)


def test_named_items_are_points_under_their_names():
    mean = pd.Series([1.0, 3], ["cottage", "$\\villa$"])
    figure = ss.Estimate(mean, mean / 4).plot()
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == list(mean.index)
    assert figure.axes[0].lines[0].get_linestyle() == "None"


def test_ten_series_do_not_overlap():
    frame = pd.DataFrame({f"series {i}": QUARTERS * 10.0**-i for i in range(10)})
    figure = LEVEL.condition(ss.Data(frame, target=list(frame)), {}).forecast(4).plot()
    figure.draw_without_rendering()
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends, *figure.texts)]
    assert len(boxes) == 12
    assert not any(a.overlaps(b) for at, a in enumerate(boxes) for b in boxes[:at])


def test_names_stay_text():
    names = ["$\\x$", "_b"]
    frame = pd.DataFrame({"$\\y$": np.arange(20.0) % 3, "u": np.repeat(names, 10)})
    data = ss.Data(frame.assign(t=np.arange(20) % 10), time="t", unit="u")
    model = ss.LocalLevel(var=1, name="$\\z$") + ss.MeasurementNoise(var=1)
    figure = model.condition(data, {}).plot()
    figure.savefig(io.BytesIO())  # as mathematics, the names would not parse
    assert [text.get_text() for text in figure.legends[0].get_texts()] == names


def test_figures_show_in_notebooks_and_leave_pyplot_alone():
    from matplotlib import pyplot

    settings, numbers = dict(matplotlib.rcParams.copy()), pyplot.get_fignums()
    figure = pickle.loads(pickle.dumps(LEVEL.condition(QUARTERS, {}).states().plot()))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert pyplot.get_fignums() == numbers and dict(matplotlib.rcParams.copy()) == settings


def test_show_opens_this_figure(monkeypatch):
    from matplotlib import pyplot

    figure, shown = LEVEL.condition(QUARTERS, {}).states().plot(), []
    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure.show()
    pyplot.close("all")
    assert shown == [figure]


def test_refusals(monkeypatch):
    result = LEVEL.condition(QUARTERS, {})
    with pytest.raises(ss.ModelError, match="nothing to plot"):
        result.coefficient_paths().plot()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"ssdsl\[plot\]"):
        result.plot()


def test_estimates_share_the_axes_that_they_are_given():
    left, right = pytest.importorskip("matplotlib.figure").Figure().subplots(1, 2)
    result = LEVEL.condition(QUARTERS, {})
    assert result.forecast(40).plot(ax=right) is right.figure
    whole = right.get_xlim()
    result.states().plot(ax=right)
    assert right.get_xlim() == whole and not left.has_data()
    assert right.lines[-1].get_ydata() == approx(result.states().mean.iloc[:, 0].to_numpy())
    with pytest.raises(ss.ModelError, match="one column"):
        result.components().plot(ax=left)
    with pytest.raises(ss.ModelError, match="Axes"):
        result.states().plot(ax=[left, right])


def test_barely_determined_periods_do_not_set_the_axis():
    x = pd.Series([1, 1 + 1e-5, *np.cos(np.arange(38))], QUARTERS.index, name="x")
    result = (LEVEL + ss.Regression(x)).condition(QUARTERS, {})
    for found in (result.predict(), result.coefficient_paths("filtered")):
        low, high = found.plot().axes[0].get_ylim()
        later = found.to_frame()[10:]
        assert low < later.lower.min() and later.upper.max() < high < low + 25


@pytest.mark.parametrize("S", [None, [[0.5]]])
def test_a_term_with_its_own_noise_shows_its_signal(S):
    result = ss.StateSpace(T=[[1]], Z=[[2]], Q=[[1]], H=[[1]], S=S).condition(QUARTERS, {})
    _, signal = result.plot().axes
    assert signal.lines[-1].get_ydata() == approx(2 * result.states().mean.iloc[:, 0].to_numpy())


def test_a_lone_term_does_not_repeat_the_data():
    assert len(ss.AR(1).fit(QUARTERS).plot().axes) == 1
