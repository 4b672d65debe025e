import warnings

import numpy as np
import pandas as pd
import pytest

import ssdsl as ss

MODEL = ss.LocalLevel(1) + ss.MeasurementNoise(1)


@pytest.mark.parametrize("kind", ["datetime64[ns]", "str"])
def test_dates_that_contradict_the_row_order_draw_a_warning(kind):
    days = pd.date_range("2020", periods=9).astype(kind)
    frame = pd.DataFrame({"day": days, "note": "a", "y": np.arange(9.0) % 4})
    for odd in (frame[::-1], frame.drop(3)):
        with pytest.warns(UserWarning, match="dates in 'day' have gaps or are out of order"):
            MODEL.loglike(ss.Data(odd.reset_index(drop=True), target="y"), {})
    with warnings.catch_warnings(action="error"):
        assert MODEL.loglike(ss.Data(frame, target="y"), {}) == MODEL.loglike(frame.y, {})


def test_an_inferred_offset_draws_no_warning_from_pandas():
    times = pd.date_range("2020", periods=13, freq="WOM-3FRI")
    y = pd.Series(np.arange(12.0) % 5, times[:12].tolist())
    with warnings.catch_warnings(action="error"):
        assert MODEL.condition(y, {}).forecast(1).mean.index[0] == times[12]
