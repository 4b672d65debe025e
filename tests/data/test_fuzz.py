"""Whatever goes in, only a DataError or sound observations come out, and not just errors."""

import contextlib
import copy
import datetime
import json
import os
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from ssdsl.data import Data, Needs, Recipe, Source, future, join, later, read, split
from ssdsl.data.calendars.timeline import read_times
from ssdsl.errors import DataError
from ssdsl.storage.observations import from_observations, to_observations
from ssdsl.storage.plain import COMPLAINTS, from_table, to_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "150")),
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
NEEDS = [Needs(), Needs(uneven=True), Needs(inputs={"x": Recipe("x"), "lag": Recipe("x", 1)})]
DAYS = st.dates(pd.Timestamp("2019-01-01").date(), pd.Timestamp("2021-01-01").date())
NUMBERS = st.integers(-9, 9)
CELLS = NUMBERS | st.floats() | st.none() | st.text("1,. e-x", max_size=4) | st.booleans() | DAYS
TIMES = [
    st.integers(0, 12),
    st.floats(0, 9, width=16),
    st.sampled_from([-(2**63), 2**63 - 1, 10**30, 0]),
    DAYS,
    DAYS.map(lambda day: f"{day:%d/%m/%Y}"),
    DAYS.map(lambda day: pd.Period(day, "Q")),
    CELLS,
]


@st.composite
def frames(draw):
    n = draw(st.integers(0, 6))
    kinds = {"t": draw(st.sampled_from(TIMES)), "u": st.sampled_from("aab")}
    kinds |= {name: draw(st.sampled_from([NUMBERS, NUMBERS, CELLS])) for name in "yx"}
    return pd.DataFrame({k: draw(st.lists(v, min_size=n, max_size=n)) for k, v in kinds.items()})


def assert_sound(rows):
    assert rows.y.shape == (len(rows.period), len(rows.series)) and not np.isinf(rows.y).any()
    assert rows.bounds[0] == 0 and rows.bounds[-1] == len(rows.y)
    assert 0 <= rows.period.min() <= rows.period.max() < rows.n_periods
    for periods in np.split(rows.period, rows.bounds[1:-1]):
        assert set(np.diff(periods)) <= ({0, 1} if rows.repeated else {1})
    for values in rows.inputs.values():
        assert np.isfinite(values[~np.isnan(rows.y).all(axis=1)]).all()
    assert len(rows.row_index()) == len(rows.y) and rows.label(0) and rows.description
    assert (rows.elapsed() > 0).all()


def assert_has_the_frames_values(rows, frame):
    """Plain values must stand in their own rows, at the times that the frame gave them."""
    values = rows.y[rows.given_rows, 0]
    if frame.y.dtype.kind == "i":
        dropped = np.isnan(values) & bool(rows.needs.inputs)  # where a lag precedes the data
        assert ((values == frame.y) | dropped).all()
    times = rows.row_index().get_level_values(-1)[rows.given_rows]
    if isinstance(frame.t.iloc[0], datetime.date):
        assert times.date.tolist() == frame.t.tolist()
    elif isinstance(frame.t.dtype, pd.PeriodDtype) or frame.t.isin(range(13)).all():
        assert times.tolist() == frame.t.tolist()


def test_any_frame():
    counts = Counter()

    @fuzz
    @given(frames(), st.sampled_from(NEEDS), st.sampled_from([None, "u"]), st.booleans())
    @example(pd.DataFrame({"t": range(6), "u": "a", "y": range(6), "x": 1}), NEEDS[0], None, False)
    def check(frame, needs, unit, repeated):
        counts["tried"] += 1
        with contextlib.suppress(DataError):
            data = Data(frame.iloc[:4], "y", "t", unit, repeated)
            rows = read(data, needs)
            if len(rows.y) > 5000:
                return
            assert_sound(rows)
            if len(rows.given_rows) == len(frame[:4]):  # no row was dropped as empty
                assert_has_the_frames_values(rows, frame[:4])
                counts["read"] += 1
            try:
                saved = to_observations(
                    json.loads(json.dumps(from_observations(rows), allow_nan=False)), rows.needs
                )
            except DataError as error:
                pytest.fail(f"what was saved does not load: {error}")
            assert saved.row_index().tolist() == rows.row_index().tolist()
            for piece in split(data, needs).values():
                assert_sound(read(piece, needs))
            assert_sound(join([saved, later(saved, frame.iloc[4:])]))
            assert_sound(join([saved, future(saved, 2, frame if needs.inputs else None)]))
            counts["continued"] += 1

    check()
    assert counts["read"] > counts["tried"] / 5 and counts["continued"]


PIECES = "2019 19 1 01 12 13 31 366 0 999999999999 q w m t z Jan févr mar IV kw 年 am utc p kg e"
TEXTS = st.lists(
    st.sampled_from([*PIECES.split(), *"--..,,//::  +%$€()'−\xa0٣²\n"]) | st.characters(),
    max_size=9,
).map("".join)


@fuzz
@given(st.lists(TEXTS, min_size=1, max_size=4))
def test_any_text(texts):
    with contextlib.suppress(DataError):
        assert_sound(read(pd.Series(texts), NEEDS[0]))
    with contextlib.suppress(DataError):
        assert Source.of(pd.Series(texts)).names
    with contextlib.suppress(DataError):
        assert len(read_times(pd.Index(texts)).times) == len(texts)


@fuzz
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_any_written_number_is_read_rightly(cents, marks):
    texts = [f"{cent / 100:,.2f}".translate(str.maketrans(",.", marks)) for cent in cents]
    assert read(pd.Series(texts), NEEDS[0]).y[:, 0].tolist() == [cent / 100 for cent in cents]


@fuzz
@given(
    st.lists(DAYS, min_size=1, max_size=4),
    st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]),
)
def test_any_written_date_is_read_rightly(days, spelling):
    times = read_times(pd.Index([day.strftime(spelling) for day in days])).times
    assert times.date.tolist() == days


def saved_example():
    days = pd.date_range("2020-01-31", periods=6, freq="ME", tz="Europe/Paris")
    frame = pd.DataFrame({"u": list("aaabbb"), "t": days, "y": 1.0, "x": 2.0, "kind": "k"})
    source = Source.of(frame.set_index(["u", "t"])[["x", "kind"]])
    rows = read(Data(frame[:5], "y", "t", "u", span=1), NEEDS[2], [source])
    return {"rows": from_observations(rows), "source": from_table(source.table)}, rows.needs


SAVED, SAVED_NEEDS = saved_example()
JUNK = st.recursive(
    st.none() | st.booleans() | NUMBERS | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


def test_any_damage_to_what_was_saved():
    counts = Counter()

    @fuzz
    @given(st.data())
    def check(data):
        saved = copy.deepcopy(SAVED)
        parent, name = saved, data.draw(st.sampled_from(["rows", "rows", "source"]))
        for _ in range(data.draw(st.integers(1, 5))):
            if isinstance(node := parent[name], dict | list) and node:
                names = list(node) if isinstance(node, dict) else range(len(node))
                parent, name = node, data.draw(st.sampled_from(names))
        parent[name] = data.draw(JUNK)
        with contextlib.suppress(DataError):
            try:
                source, rows = (
                    Source(to_table(saved["source"])),
                    to_observations(saved["rows"], SAVED_NEEDS),
                )
            except COMPLAINTS:  # `load` reports these as damage
                counts["refused"] += 1
                return
            assert source.names
            assert_sound(rows)
            counts["loaded"] += 1
            future(rows, 1)

    check()
    assert counts["loaded"] and counts["refused"]


def test_a_panels_saved_lags_must_have_their_units():
    saved = copy.deepcopy(SAVED["rows"])
    saved["past"]["x"]["units"] = None
    with pytest.raises(DataError, match="bad units"):
        to_observations(saved, SAVED_NEEDS)
