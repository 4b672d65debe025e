"""Random calendars and numbers, written in each supported spelling, are read back."""

import itertools

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date
from babel.numbers import format_currency, format_decimal
from numpy.testing import assert_array_equal

import ssdsl as ss
from ssdsl.data import Data, Needs, future, later, read

SEEDS = range(6)
ROMAN = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]


def strftime(pattern, kind=str):
    return lambda p: kind((p if "%q" in pattern else p.start_time).strftime(pattern))


def local(pattern, locale):
    return lambda p: format_date(p.start_time, pattern, locale)


def spellings(freq, texts="", integers="", floats="", **others):
    found = {pattern: strftime(pattern) for pattern in filter(None, texts.split("|"))}
    found |= {f"int {pattern}": strftime(pattern, int) for pattern in integers.split()}
    found |= {f"float {pattern}": strftime(pattern, float) for pattern in floats.split()}
    return {f"{freq} {name}": (freq, write) for name, write in (found | others).items()}


LOCALES = ["de", "de_AT", "fr", "es", "pt", "it", "nl", "sv", "fi", "hu", "cs", "ru", "el", "tr"]
LOCALES += ["lv", "ja", "vi", "ar"]
TIMES = {
    **spellings(
        "Y",
        "%Y-01-01|01/01/%Y",
        fiscal=lambda p: f"{p.year}/{(p.year + 1) % 100:02}",
        fiscal_dash=lambda p: f"FY {p.year}–{(p.year + 1) % 100:02}",
        fiscal_long=lambda p: f"{p.year}-{p.year + 1}",
    ),
    **spellings(
        "2Q",
        halves=lambda p: f"{p.year}-S{(p.quarter + 1) // 2}",
        half_first=lambda p: f"H{(p.quarter + 1) // 2} {p.year}",
        bare=lambda p: f"{p.year}-{(p.quarter + 1) // 2}",
        packed=lambda p: 10 * p.year + (p.quarter + 1) // 2,
    ),
    **spellings(
        "Q",
        "%YQ%q|%Y-%q|%Y:%q|%Y.%q|Q%q %Y|%qQ%y|Q%q-%y|%q. Quartal %Y|T%q %Y|%YK%q|%YKW0%q|"
        "%qº trimestre de %Y|%Y年第%q季度|%Y-%m-%d|%Y %q/4|Q%q FY%Y|%B quarter %Y",
        integers="%Y%q",
        floats="%Y.%q",
        roman=lambda p: f"{ROMAN[p.quarter - 1]}/{p.year}",
        months=lambda p: f"{p.start_time:%b}-{p.end_time:%b %Y}",
        rounded=lambda p: round(p.year + (p.quarter - 1) / 4, 1),
        **{f"{locale} named": local("QQQQ y", locale) for locale in ["pl", "tr", "zh", "es"]},
    ),
    **spellings(
        "M",
        "%Y-%m|%m.%Y|%Y.%m|%m/%y|%y-%m|%YM%m|%Y M%m|%YMM%m|%Y%m|%b-%y|%b%Y|%Y %b|%B %Y|%b '%y|"
        "%Y年%m月|%d/%m/%y|%m/%d/%y|%d%b%Y|%Y-%m (provisional)",
        integers="%Y%m %Y%m00 %m%Y %Y%m%d %y%m%d",
        floats="%Y.%m %m.%Y",
        unpadded=lambda p: f"{p.year}.{p.month}",
        roman=lambda p: f"{ROMAN[p.month - 1]} {p.year}",
        rounded=lambda p: round(p.year + (p.month - 1) / 12, 2),
        middles=lambda p: round(p.year + (p.month - 0.5) / 12, 3),
        by_days=lambda p: round(p.year + (p.start_time.day_of_year + 14) / 365.25, 4),
        with_commas=lambda p: f"{p.year + (p.month - 1) / 12:.3f}".replace(".", ","),
        serial=lambda p: (p.start_time - pd.Timestamp("1899-12-30")).days,
        unix=lambda p: int(p.start_time.timestamp()),
        **{f"{locale} short": local("LLL yyyy", locale) for locale in LOCALES},
        **{f"{locale} long": local("LLLL yyyy", locale) for locale in LOCALES},
    ),
    **spellings(
        "W",
        "%G-W%V|%GW%V|%G-%V|KW %V/%G|Week %V, %G|%G-W%V-%u|%GW%V%u",
        integers="%G%V",
        pandas=str,
        span=lambda p: f"{p.start_time:%d/%m/%Y}-{p.end_time:%d/%m/%Y}",
        short_span=lambda p: f"{p.start_time:%b %d} – {p.end_time:%b %d, %Y}",
    ),
    **spellings(
        "D",
        "%Y-%m-%d|%d.%m.%Y|%d/%m/%y|%m/%d/%y|%y/%m/%d|%d-%b-%y|%A, %B %d, %Y|%Y-%j|%YM%mD%d|"
        "%Y년 %m월 %d일|%Y%m%d 00:00",
        integers="%Y%m%d %Y%j %d%m%Y %m%d%Y %y%m%d",
        decimal=lambda p: round(p.year + (p.day_of_year - 0.5) / (365 + p.is_leap_year), 4),
        mixed=lambda p: p.strftime("%d/%m/%Y" if p.day > 12 else "%Y-%m-%d"),
        **{f"{locale} full": local("full", locale) for locale in LOCALES},
    ),
    **spellings(
        "h",
        "%Y-%m-%dT%H:%M:%S.000|%Y%m%dT%H%M%S|%d.%m.%Y %H:%M Uhr|%b %d, %Y %I %p|%Y-%m-%d %H:%M UTC|"
        "%m/%d/%Y %I:%M %p|%d/%m/%Y %Hh%M|%a %b %d %H:%M:%S EST %Y|%H:%M %d/%m/%Y|%Y-%m-%d %H|"
        "%Y-%m-%d_%H-%M|%Y年%m月%d日%H时",
        integers="%Y%m%d%H %Y%m%d%H%M",
        span=lambda p: f"{p.start_time:%d.%m.%Y %H:%M}-{(p + 1).start_time:%H:%M}",
    ),
}


def random_calendar(freq, rng):
    """A run of periods long enough to show its spelling, and which of them have rows."""
    least = {"Y": 15, "W": 60, "D": 70, "h": 400}.get(freq, 30)
    start = pd.Period(f"{rng.integers(1974, 2003)}-01", freq) + int(rng.integers(4))
    periods = pd.period_range(start, periods=least + int(rng.integers(8)), freq=freq)
    rows = np.delete(np.arange(len(periods) - 1), rng.integers(1, least - 3, rng.integers(3)))
    return periods, [rows, rows[::-1], rng.permutation(rows)][rng.integers(3)]


@pytest.mark.parametrize("spelling", TIMES)
def test_times_are_read_back(spelling):
    freq, write = TIMES[spelling]
    for seed in SEEDS:
        periods, rows = random_calendar(freq, np.random.default_rng(seed))
        frame = pd.DataFrame({"t": list(map(write, periods)), "y": np.arange(len(periods))})
        found = read(Data(frame.iloc[rows], time="t"), Needs())
        assert_array_equal(found.y[:, 0], frame.y.where(frame.y.isin(rows))[:-1])
        assert later(found, frame.iloc[-1:]).period.tolist() == [len(periods) - 1]
        label, last = future(found, 1).row_index()[0], periods[-1]
        if isinstance(label, float):
            assert last.year <= label + 1e-6 < last.year + 1
        elif isinstance(label, int | np.integer):  # consecutive within a year
            assert label == write(last) and last.year == periods[0].year
        else:
            moment = label.start_time if isinstance(label, pd.Period) else label.tz_localize(None)
            assert last.start_time <= moment <= last.end_time


@pytest.mark.parametrize(("pattern", "freq"), [("%Y-W%U", "W-SAT"), ("%Y%W", "W-SUN")])
def test_weeks_that_cannot_be_isos_are_read_with_a_warning(pattern, freq, tmp_path):
    weeks = pd.period_range("2011-06-01", "2019-03-01", freq=freq)
    y = pd.Series(np.arange(len(weeks)) % 5, weeks.start_time.strftime(pattern))
    with pytest.warns(UserWarning, match=f"not ISO's.*as {pattern[-2:]} does"):
        result = (ss.LocalLevel(1) + ss.MeasurementNoise(1)).condition(y[:-20], {})
    result.save(tmp_path / "weeks.json")
    assert ss.load(tmp_path / "weeks.json").update(y[-20:]).states().mean.index.equals(weeks)


def test_a_week_that_only_iso_would_miss_is_questioned():
    mondays = pd.date_range("2015-06-01", periods=60, freq="7D")
    with pytest.warns(UserWarning, match="taken to be ISO's.*%W"):
        assert read(pd.Series(1.0, mondays.strftime("%Y-%W")), Needs()).n_periods == 61


def test_a_half_of_the_day_that_is_not_known_is_not_left_out():
    with pytest.raises(ss.DataError, match="not a date"):
        read(pd.Series(1.0, ["10.11.2019 11:00 p.d.", "11.11.2019 12:00 p.d."]), Needs())


PARTS = {
    "Q": [{"year": "%Y", "quarter": "%q"}, {"a": "%Y", "b": "%q"}, {"qtr": "Q%q", "yr": "%Y"}],
    "M": [{"year": "%Y", "month": "%m"}, {"Monat": "%b", "Jahr": "%Y"}, {"Year": "%y", "P": "M%m"}],
    "W": [{"year": "%G", "week": "%V"}, {"a": "%G", "b": "%V"}],
    "D": [
        {"day": "%d", "month": "%m", "year": "%Y"},
        {"a": "%Y", "b": "%B", "c": "%d"},
        {"year": "%Y", "doy": "%j"},
    ],
    "h": [
        {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"},
        {"date": "%d.%m.%Y", "time": "%H:%M"},
    ],
}


@pytest.mark.parametrize(("freq", "parts"), [(f, one) for f in PARTS for one in PARTS[f]], ids=str)
def test_times_in_several_columns_are_read_back(freq, parts):
    for seed in SEEDS:
        periods, rows = random_calendar(freq, np.random.default_rng(seed))
        frame = pd.DataFrame({"y": np.arange(len(periods))})
        for name, pattern in parts.items():
            texts = map(strftime(pattern), periods)
            frame[name] = [int(text) if text.isdigit() else text for text in texts]
        found = read(Data(frame.iloc[rows], time=list(parts)), Needs())
        assert_array_equal(found.y[:, 0], frame.y.where(frame.y.isin(rows))[:-1])
        assert later(found, frame.iloc[-1:]).period.tolist() == [len(periods) - 1]
        label = future(found, 1).row_index()[0]
        assert label == (periods[-1] if isinstance(label, pd.Period) else periods[-1].start_time)


NUMBERS = {
    **{
        locale: lambda x, locale=locale: format_decimal(x, locale=locale)
        for locale in ["en", "de", "fr", "de_CH", "sv", "en_IN", "pl", "pt"]
    },
    **{
        f"{currency} {locale}": lambda x, c=currency, at=locale: format_currency(x, c, locale=at)
        for currency, locale in [
            ("USD", "en"),
            ("EUR", "de"),
            ("EUR", "nl"),
            ("BRL", "pt"),
            ("CHF", "de_CH"),
            ("SEK", "sv"),
            ("INR", "en_IN"),
            ("PLN", "pl"),
            ("USD", "fr_CA"),
        ]
    },
    "accounts": lambda x: format_currency(x, "GBP", locale="en", format_type="accounting"),
    "per cent": "{:.2f} %".format,
    "signed": "{:+,.2f}".format,
    "exponent": lambda x: f"{x:.12E}".replace(".", ","),
    "minus last": lambda x: f"{abs(x):.2f}{'-' * (x < 0)}",
    "full width": lambda x: str(x).translate({ord("0") + k: ord("０") + k for k in range(10)}),
}
GAPS = ["", " ", ".", "..", "…", ":", ": c", "-", "–", "NA", "n/a", "n.a.", "#N/A", "null", "[x]"]


@pytest.mark.parametrize("spelling", NUMBERS)
def test_numbers_are_read_back(spelling):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        values = (rng.normal(size=40) * 10.0 ** rng.integers(0, 8, 40)).round(2)
        texts = pd.Series([NUMBERS[spelling](x) for x in values.tolist()])
        holes = rng.integers(40, size=4)
        texts[holes], values[holes] = rng.choice(GAPS), np.nan
        assert_array_equal(read(texts, Needs()).y[:, 0], values)


def states_at(labels):
    result = ss.LocalLevel(1).condition(pd.Series(np.arange(len(labels)), labels), {})
    return result.states().mean.to_dict()


@pytest.mark.parametrize("hours", [(8, 12, 18, 8), (0, 1, 3, 4, 7), (6, 10, 12)])
def test_spans_of_unequal_length_are_no_offsets(hours):
    spans = [(day, a, b) for day in (1, 2, 3) for a, b in itertools.pairwise(hours)]
    written = [f"2020-01-0{day} {a:02}:00-{b:02}:00" for day, a, b in spans]
    starts = [pd.Timestamp(2020, 1, day, a) for day, a, _ in spans]
    assert states_at(written) == states_at(starts)


def test_brackets_that_change_the_time_are_read_or_refused():
    starts = pd.date_range("2020-01-01 10:30", periods=5, freq="h")
    assert states_at(starts.strftime("%Y-%m-%d %I:%M (%p)")) == states_at(starts)
    with pytest.raises(ss.DataError, match="Spring"):
        states_at(["2005 (Spring)", "2005 (Fall)", "2006 (Spring)"])


@pytest.mark.parametrize("remark", ["PM", "UTC-5", "Spring Festival", "fall"])
def test_such_words_after_a_date_are_remarks(remark):
    days = pd.date_range("2020-01-10", periods=5)
    assert states_at(days.strftime(f"%Y-%m-%d ({remark})")) == states_at(days)


@pytest.mark.parametrize("zone", ["(UTC+1)", "(GMT+01:00)", "GMT+0100 (British Summer Time)"])
def test_a_zone_and_its_name_in_brackets(zone):
    hours = pd.date_range("2020-07-13 10:00", periods=5, freq="h", tz="Europe/London")
    assert states_at(hours.strftime(f"%a %b %d %Y %H:%M:%S {zone}")) == states_at(hours)


def test_a_mistyped_offset_is_refused():
    with pytest.raises(ss.DataError, match="11:00-15:00"):
        states_at([f"2020-01-13 {x}" for x in ("10:00-05:00", "11:00-15:00", "12:00-05:00")])
