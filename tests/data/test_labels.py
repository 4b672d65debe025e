"""Levels and units: slips are merged and named, and real labels draw no remark."""

import pandas as pd
import pytest

from ssdsl.data import Data, Needs, Recipe, Source, future, later, read
from ssdsl.errors import DataError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def levels(cells):
    return Source.of(pd.Series(cells, name="x")).levels.get("x")


def panel(units):
    return Data({"u": units, "t": range(len(units)), "y": 1.0}, "y", "t", "u")


@pytest.mark.parametrize("slip", ["são paulo", "Sao Paulo", "São  Paulo", "SÃOPAULO"])
def test_slips_are_merged_and_named(slip):
    cells = [slip, "São Paulo", "Rio", "São Paulo"]
    with pytest.warns(UserWarning, match=f"'{slip}' is read as 'São Paulo'"):
        assert levels(cells) == ("Rio", "São Paulo")
    with pytest.warns(UserWarning, match=f"'{slip}' is read as 'São Paulo'"):
        rows = read(panel(cells), Needs())
    more = later(rows, pd.DataFrame({"u": [slip], "t": [4], "y": 1.0}))
    assert rows.units.tolist() == more.units.tolist() == ["Rio", "São Paulo"]
    assert len(levels(pd.Categorical(cells))) == 3


@pytest.mark.parametrize(("usual", "slip"), [("Tromsø", "Tromso"), ("Łódź", "Lodz")])
def test_a_stroke_is_an_accent(usual, slip):
    with pytest.warns(UserWarning, match=f"'{slip}' is read as"):
        assert levels([usual, usual, slip]) == (usual,)


@pytest.mark.parametrize("pattern", ["${}k", "~{}", "{} ± 0.5", "{} µg/m3", "{}#"])
def test_measurements_are_no_levels(pattern):
    with pytest.raises(DataError, match="not a number"):
        levels([pattern.format(x) for x in (10, 20, 35)] * 3)


def test_short_codes_are_named_but_kept_apart():
    with pytest.warns(UserWarning, match="kept apart"):
        assert levels(["AA", "Aa", "aa"]) == ("AA", "Aa", "aa")


@pytest.mark.parametrize(
    "cells",
    [
        ["Austria", "Australia"],
        ["zone 1", "zone 10"],
        ["1st", "2nd", "4th", "5th"],
        ["1 low", "2 high"],
        ["1A", "1B", "2A", "2B"],
        ["<18", "18-64", "65 and over"],
        ["18-24", "25-64", "65+"],
        ["EU", "NA"],
        ["+", "-"],
        ["none", "some"],
    ],
)
def test_real_labels(cells):
    assert levels(cells * 3) == tuple(sorted(cells))
    assert read(panel(cells), Needs()).units.tolist() == sorted(cells)


@pytest.mark.parametrize("mark", ["N/A", "NA", ":", "..", "-", "#N/A"])
def test_a_mark_for_missing_is_no_label(mark):
    assert levels(["north", mark, "south"]) == ("north", "south")
    with pytest.raises(DataError, match=r"'u' has .* in place of a unit"):
        read(panel(["north", mark, "south"]), Needs())


def test_a_forecast_finds_a_level_in_another_case():
    needs = Needs(inputs={"south": Recipe("x", level="south")})
    rows = read(pd.DataFrame({"x": ["north", "south"], "y": 1.0}), needs)
    assert future(rows, 2, {"x": ["South", "NORTH"]}).inputs["south"].tolist() == [1, 0]


def test_the_unit_column_as_a_number_is_questioned():
    needs = Needs(inputs={"u": Recipe("u")})
    with pytest.warns(UserWarning, match=r"'u' names the units.*RandomEffect\(\)"):
        read(panel([1, 1, 2]), needs)
    with pytest.raises(DataError, match=r"'u' names the units.*RandomEffect\(\)"):
        read(panel(["a", "a", "b"]), needs)


@pytest.mark.filterwarnings("error")
def test_tuples_are_plain_labels():
    assert read(panel([(1, 2), (1,), (1, 2)]), Needs()).units.tolist() == [(1,), (1, 2)]


@pytest.mark.parametrize("slip", ["North.", "Ｎｏｒｔｈ", "North,"])
def test_a_stray_stop_or_wide_letters_make_no_new_level(slip):
    with pytest.warns(UserWarning, match="is read as 'North'"):
        assert levels([slip, "North", "North", "South"]) == ("North", "South")


@pytest.mark.parametrize("labels", [[1, 2, 1], ["1", "2", "1"], [0.5, 1.5, 0.5]])
def test_categories_are_never_used_as_numbers(labels):
    frame, needs = pd.DataFrame({"y": 1.0, "x": labels}), Needs(inputs={"x": Recipe("x")})
    coded = frame.astype({"x": "category"})
    with pytest.raises(DataError, match="'x' is categorical"):
        read(coded, needs)
    with pytest.raises(DataError, match="'x' is categorical"):
        future(read(frame, needs), 3, {"x": coded.x.array})
