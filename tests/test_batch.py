import _thread
import os
import pickle
import threading
import time

import attrs
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

LEVEL = ss.LocalLevel() + ss.MeasurementNoise()


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(60, 20)).cumsum(axis=0) + rng.normal(size=(60, 20))
    index = pd.period_range("2000-01", periods=60, freq="M")
    table = pd.DataFrame(walks, index, [f"s{i}" for i in range(20)])
    table.iloc[5:9, 3] = np.nan
    return table.assign(empty=np.nan, flat=1.0)


def assert_like_single_fits(fits, frame):
    assert list(fits.errors) == ["empty", "flat"]
    assert all(isinstance(error, ss.DataError) for error in fits.errors.values())
    assert list(fits) == list(fits.params.index) == list(frame.columns[:20])
    for label, fit in fits.items():
        single = LEVEL.fit(frame[label])
        assert fit.params.equals(single.params) and fit.loglike == single.loglike
    expected = LEVEL.fit(frame.s3).forecast(2).var
    pd.testing.assert_series_equal(fits.forecast(2).var.s3, expected)


@pytest.mark.parametrize("workers", [1, 3])
def test_threads_give_the_single_fits(frame, workers):
    assert_like_single_fits(ss.fit_many(LEVEL, frame, workers=workers), frame)


def test_units_of_a_panel_with_regressors_and_options(frame):
    long = frame.iloc[:, :3].rename_axis("month").melt(ignore_index=False).reset_index()
    long["x"] = np.random.default_rng(1).normal(size=len(long))
    model = LEVEL + ss.Regression("x")
    data = ss.Data(long, target="value", time="month", unit="variable")
    fits = ss.fit_many(model, data, likelihood="marginal", method=ss.ML(starts=2))
    alone = ss.Data(long[long.variable == "s1"], target="value", time="month")
    assert fits["s1"].loglike == approx(model.fit(alone, likelihood="marginal").loglike)


def test_a_regressor_row_without_a_unit_belongs_to_none():
    rng = np.random.default_rng(0)
    panel = pd.DataFrame({"unit": np.repeat(["a", "b"], 12), "t": np.tile(np.arange(12), 2)})
    X = panel.assign(unit=panel.unit.where(panel.index < 23), x=rng.normal(size=24))
    model = ss.Regression(X.set_index(["unit", "t"])) + ss.MeasurementNoise()
    fits = ss.fit_many(model, ss.Data(panel.assign(y=rng.normal(size=24)), "y", "t", "unit"))
    assert list(fits) == ["a"]
    assert "'x' has no value at 11" in str(fits.errors["b"])


def test_a_bad_option_is_refused_once(frame):
    with pytest.raises(ss.ModelError, match="backend"):
        ss.fit_many(LEVEL, frame, bakend="sem")
    with pytest.raises(ss.ModelError, match="kalman"):
        ss.fit_many(LEVEL, frame, backend="kalmann")


def test_fits_that_stop_short_are_named_in_one_warning(frame):
    with pytest.warns(ss.ConvergenceWarning, match="s0") as caught:
        ss.fit_many(LEVEL, frame, method=ss.ML(max_iter=1))
    assert len(caught) == 1


def test_a_batch_pickles(frame):
    fits = ss.fit_many(LEVEL, frame)
    assert pickle.loads(pickle.dumps(fits)).params.equals(fits.params)


def test_a_cluster_that_loses_a_worker(frame, tmp_path):
    distributed = pytest.importorskip("dask.distributed")
    fuse = tmp_path / "fuse"
    fuse.touch()

    @attrs.frozen
    class Fragile(ss.ML):
        """Ends its worker's process the first time that it is used."""

        def _estimate(self, *arguments):
            try:
                fuse.unlink()
            except FileNotFoundError:
                return ss.ML()._estimate(*arguments)
            os._exit(1)

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=2, **options) as client:
        fits = ss.fit_many(LEVEL, frame, client=client, method=Fragile())
    assert not fuse.exists()
    assert_like_single_fits(fits, frame)


@pytest.mark.parametrize("kind", ["datetime64[ns]", "str"])
def test_a_column_of_dates_is_not_passed_over(kind):
    days = pd.date_range("2020", periods=9).astype(kind)
    frame = pd.DataFrame({"day": days, "a": np.arange(9.0) % 4})
    with pytest.raises(ss.DataError, match="'day' holds times"):
        ss.fit_many(ss.LocalLevel() + ss.MeasurementNoise(), frame)


def test_a_misspelt_start_is_refused_once(frame):
    with pytest.raises(ss.ModelError, match=r"Did you mean 'level\.var'"):
        ss.fit_many(LEVEL, frame.iloc[:, ::-1], start={"levl.var": 1})


def test_a_start_may_name_what_only_the_data_bring(frame):
    table = frame[["s0", "s1"]].assign(kind=["on", "off"] * 30)
    model = LEVEL + ss.Regression("kind", varying=True)
    assert len(ss.fit_many(model, table, start={"regression.kind[on]_var": 1})) == 2


def test_a_warning_comes_once_and_names_its_series(frame):
    table = frame[["s0", "s1", "s2"]].assign(x=[f"{k % 7} kg" for k in range(60)])
    with pytest.warns(UserWarning, match="For 's0', 's1', 's2': Column 'x'") as caught:
        ss.fit_many(LEVEL + ss.Regression("x"), table)
    assert [warning.filename for warning in caught] == [__file__]


def test_ctrl_c_ends_the_fits_under_way(frame):
    workers, once = [], threading.Lock()

    class Endless(ss.ML):
        def _estimate(self, likelihood, start, progress):
            if threading.current_thread() is threading.main_thread():
                return super()._estimate(likelihood, start, progress)
            workers.append(threading.current_thread())
            if once.acquire(blocking=False):
                _thread.interrupt_main()
            for _ in range(6000):
                progress.tick()
                time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        ss.fit_many(LEVEL, frame.iloc[:, :4], workers=2, method=Endless())
    for worker in workers:
        worker.join(30)
    assert len(workers) <= 2 and not any(worker.is_alive() for worker in workers)


def panel(frame):
    long = frame.iloc[:, :3].set_axis([7, 8, 9], axis=1).rename_axis(index="month", columns="shop")
    return long.melt(ignore_index=False).reset_index().astype({"shop": int})


@pytest.mark.parametrize("rows", [1, 10])
def test_a_batch_is_saved_and_updated(frame, rows, tmp_path):
    fits = ss.fit_many(LEVEL, frame[:50])
    fits.save(tmp_path / "batch.json")
    loaded = ss.load(tmp_path / "batch.json")
    assert repr(loaded.errors) == repr(fits.errors)
    with pytest.warns(UserWarning, match="no fit to update for 'empty', 'flat'"):
        updated = loaded.update(frame[50 : 50 + rows])
    assert updated.params.equals(fits.params) and list(updated.errors) == list(fits.errors)
    whole = LEVEL.condition(frame.s3[: 50 + rows], fits["s3"].params)
    assert updated.forecast(2).var.s3.to_dict() == approx(whole.forecast(2).var.to_dict())


def test_later_rows_take_the_roles_of_the_first_and_a_bad_unit_stays(frame, tmp_path):
    long = panel(frame)
    past, new = long[long.month < "2004-12"], long[long.month >= "2004-11"]
    ss.fit_many(LEVEL, ss.Data(past, time="month", unit="shop")).save(tmp_path / "batch.json")
    with pytest.warns(UserWarning, match="no update of '8'.*cannot change"):
        fits = ss.load(tmp_path / "batch.json").update(
            new.assign(value=new.value + (new.shop == 8))
        )
    assert {label: fit.nobs for label, fit in fits.items()} == {7: 60, 8: 59, 9: 60}
    with pytest.raises(ss.DataError, match="the fits are '7'"):
        fits.update(new.assign(shop=new.shop + 10))


def test_a_unit_without_inputs_is_named_and_the_rest_are_forecast(frame):
    long = panel(frame).assign(x=np.arange(180) % 7)
    past, future = long[long.month < "2004-11"], long[long.month >= "2004-11"]
    fits = ss.fit_many(LEVEL + ss.Regression("x"), ss.Data(past, "value", "month", "shop"))
    with pytest.warns(UserWarning, match="no forecast of '7', '9'"):
        forecast = fits.forecast(2, future[(future.shop == 8) | (future.x == 3)])
    assert forecast.to_frame().reset_index().columns[:3].tolist() == ["month", "shop", "mean"]
    assert forecast.mean[8].equals(
        fits[8].forecast(2, {"x": future.x[future.shop == 8].tolist()}).mean
    )
    assert len(forecast.plot().axes[0].lines[0].get_xdata()) == 58
    with pytest.raises(ss.DataError, match="In the forecast of 7"):
        fits.forecast(2)


def test_the_table_of_estimates_is_a_copy(frame):
    fits = ss.fit_many(LEVEL, frame.iloc[:, :2])
    table = fits.params
    table["noise.var"] = -1.0
    assert (fits.params >= 0).all(axis=None)


def test_units_with_several_series(frame):
    long = panel(frame).assign(other=lambda x: x.value[::-1].to_numpy())
    fits = ss.fit_many(LEVEL, ss.Data(long, ["value", "other"], "month", "shop"))
    alone = LEVEL.fit(ss.Data(long[long.shop == 8], ["value", "other"], "month"))
    forecast = fits.forecast(2)
    assert forecast.mean[8].to_numpy() == approx(alone.forecast(2).mean.to_numpy())
    assert len(forecast.to_frame()) == 12 and len(forecast.plot().axes) == 6


def test_a_batch_warns_of_each_units_estimates():
    rng = np.random.default_rng(0)
    calm = rng.normal(size=(80, 2))
    trending = 1e4 + calm.cumsum(axis=0)
    rows = pd.DataFrame(np.vstack([calm, trending]), columns=["a", "b"])
    rows["unit"], rows["t"] = np.repeat(["calm", "trending"], 80), np.tile(np.arange(80), 2)
    with pytest.warns(UserWarning) as caught:
        ss.fit_many(ss.VAR(["a", "b"]), ss.Data(rows, time="t", unit="unit"))
    (about_roots,) = (str(x.message) for x in caught if "unit root" in str(x.message))
    assert about_roots.startswith("For 'trending':")
