"""Models in continuous time whose first data lie on a grid, and whose later ones do not."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

DAYS = np.array([0, 2, 4, 6, 8, 10, 14, 15.5, 21])
HELD = ss.Dynamics("d(z) = x - z/4 + shock(1); y = z + shock(0.2)", ["y"], ["x"])
NOISY = HELD + ss.StateSpace(T=[[0]], Z=[[1]], Q=[[1]], H=[[ss.elapsed]])


@pytest.mark.parametrize("is_panel", [False, True])
@pytest.mark.parametrize("model", [HELD, NOISY])
@pytest.mark.parametrize("times", [DAYS, pd.Timestamp("2020") + pd.to_timedelta(DAYS, "D")])
def test_later_rows_are_as_if_they_had_been_in_the_data(times, model, is_panel, tmp_path):
    rows = pd.DataFrame({"t": times})
    if is_panel:
        rows = pd.concat([rows.assign(u="a"), rows[1:].assign(u="b")], ignore_index=True)
    rows[["x", "y"]] = np.random.default_rng(0).normal(size=(len(rows), 2))
    is_later = rows.t > times[5]

    def given(rows):
        return model.condition(ss.Data(rows, "y", time="t", unit="u" if is_panel else None), {})

    first, whole = given(rows[~is_later]), given(rows)
    first.update(rows[is_later]).save(tmp_path / "fit.json")
    for updated in (first.update(rows[is_later]), ss.load(tmp_path / "fit.json")):
        assert updated.loglike == approx(whole.loglike)
        assert updated.states().mean.to_numpy() == approx(whole.states().mean.to_numpy())
    expected = given(rows.assign(y=rows.y.mask(is_later))).interpolate()
    forecast = first.forecast(3, exog=rows[is_later].drop(columns="y"))
    assert forecast.var.to_numpy() == approx(expected.var.to_numpy()[is_later])
    differences = rows.y[is_later].to_numpy() - expected.mean.to_numpy()[is_later]
    assert first.effect(rows[is_later]).pointwise.mean.to_numpy() == approx(differences)
