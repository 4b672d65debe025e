"""Seasons that share frequencies, and one that is longer than the data."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LEVEL = ss.LocalLevel(0.5) + ss.MeasurementNoise(1)
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)).cumsum(0), columns=["a", "b"])


def season(period, harmonics=None, **options):
    return ss.Seasonal(period, 0.1, harmonics=harmonics, **options)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ([season(12), season(4)], [season(12, [1, 2, 4, 5]), season(4)]),
        ([season(4), season(6, form="dummy")], [season(4), season(6, [1, 2])]),
        ([season(2), season(4), season(8)], [season(2), season(4, [1]), season(8, [1, 3])]),
        ([season(4, 1), season(12, 3)], [season(4, 1), season(12, 2)]),
        ([season(30.5 / 7, 1), season(30.5, [1, 7])], [season(30.5 / 7, 1), season(30.5, 1)]),
    ],
)
def test_the_longer_season_gives_up_shared_frequencies(given, meant, tmp_path):
    found, expected = (sum(terms, LEVEL).condition(FRAME.a, {}) for terms in (given, meant))
    found.save(tmp_path / "result.json")
    for result in (found, ss.load(tmp_path / "result.json")):
        pd.testing.assert_frame_equal(result.states().mean, expected.states().mean)


@pytest.mark.parametrize(
    "terms",
    [
        [season(4), season(7)],
        [season(4).on("a"), season(8).on("b")],
        [season(4, initial=ss.Known(np.zeros(3), np.eye(3))), season(8)],
    ],
)
def test_other_seasons_keep_their_form(terms):
    assert "seasonal2.lag5" in "".join(sum(terms, LEVEL).system.states)


def test_only_the_series_with_both_seasons_changes():
    model = (LEVEL + ss.Seasonal(8, name="long")).on("b", "a") + season(4).on("a")
    result = model.restrict({"long.var[a]": 0.1}).condition(FRAME, {"long.var[b]": 0.1})
    both = (LEVEL + season(8, [1, 3]) + season(4)).condition(FRAME.a, {})
    assert result.loglike == approx(both.loglike + (LEVEL + season(8)).loglike(FRAME.b, {}))
    assert result.components().mean["a", "long"].values == approx(both.components().mean.seasonal)


@pytest.mark.parametrize("other", [season(4), season(12, [3, 6])])
def test_a_season_with_nothing_of_its_own_is_refused(other):
    with pytest.raises(ss.ModelError, match="seasonal2"):
        (LEVEL + season(4) + other).loglike(FRAME.a, {})


def test_a_season_longer_than_the_data_is_questioned():
    y = FRAME.a.set_axis(pd.date_range("2020", periods=60, freq="16D"))
    with pytest.warns(UserWarning, match=r"Seasonal\(365.25\) is longer than the data.*16"):
        (LEVEL + season(365.25, 1)).fit(y)
    assert (LEVEL + season(365.25 / 16, 1)).fit(y).converged
