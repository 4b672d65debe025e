"""The reader of numbers: signs, separators, units and flags.

What a comma or a point means is decided for a column as a whole.
"""

import decimal
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.parsing.cells import (
    MISSING_MARK,
    Column,
    Shape,
    Where,
    quoted,
    separator_advice,
    shapes_of,
    worth_reading,
)
from ssdsl.errors import DataError, warn

_LONGEST = 400  # characters; more than any float needs
_MINUS = "-−–‒‐"
_PARTS = re.compile(
    r"(?P<before>[^9]*?)"
    r"(?P<body>(?:(?<![^\W\d])[.,])?9(?:[9.,'’\s]*9)?[.,]?)"
    r"(?P<exponent>[eE][+-]?9+)?"
    r"(?P<after>[^9]*)"
)
# Digits in threes, or in India's twos before the last three, under each decimal mark.
_BODIES = {
    mark: re.compile(rf"(?:9*|9{{1,3}}([{other}'’\s])(?:9{{2,3}}\1)*999)(?:[{mark}]9*)?")
    for mark, other in [(".", ","), (",", ".")]
}
# The letters with which offices mark a value as provisional, estimated, revised and so on.
_FLAG = re.compile(
    r"(?:\s+(?:[bcdefnprsuz]{1,3}|[EPR])|^[epr]|\s*[(\[][a-zA-Z]{1,2}[)\]]|\s*[*†‡]+)\s*$"
)
# Among numbers these can only mark a gap, though among labels they could be one.
_SUPPRESSED = re.compile(
    r"(?::|\.\.)\s*[a-z]{1,3}|[(\[][a-z]{1,2}[)\]]|\*+|x|n\.?[cdpr]\.?|n\.v\.(?:t\.?)?|s[./][do]\.?"
    r"|nan\s?%|unknown|suppressed|confidential|no data|not (?:available|applicable)"
    r"|(?-i:None)",  # Python's; a person's "none" is zero
    re.IGNORECASE,
)
_UNIT = re.compile(r"(?:°?[^\W\d_]|[$€£](?=/))(?:[^\W\d_]|[/. $€£])*|°")
_PER_CENT = ("%", "‰")
_CURRENCY_NAMES = (
    "aud brl cad chf cny czk dkk eur gbp hkd huf inr jpy krw mxn nok nzd pln ron rub sek sgd try "
    "usd zar aed ars clp cop idr ils myr ngn php sar thb twd uah vnd fr ft kč kr lei r rm rp rs s/ "
    "tl zł грн лв руб 円 元 원"
)


@attrs.frozen
class Notation:
    """How the texts of one shape write a number."""

    body: tuple[int, int]  # where the digits and their separators stand
    stop: int  # where the exponent ends
    decimal_marks: frozenset[str]  # those under which the body is a number
    sign: str  # "", "-", or "(" for an accountant's negative
    unit: str
    flag: str

    @property
    def has_words(self) -> bool:
        """Whether letters beside the number might make it a label."""
        return bool(self.flag) or not (self.unit in ("", *_PER_CENT) or is_currency(self.unit))


def marks_missing(text: str) -> bool:
    """Whether a text stands for a number that is not known, or is withheld."""
    return bool(MISSING_MARK.fullmatch(text.strip()) or _SUPPRESSED.fullmatch(text.strip()))


def is_currency(text: str) -> bool:
    """Whether a text is a currency's sign, such as € or US$, or its short name."""
    letters = [c for c in text if unicodedata.category(c) != "Sc"]
    if len(letters) == len(text) - 1:
        return bool(re.fullmatch(r"\s?[A-Z]{0,3}\s?", "".join(letters)))
    return text.casefold().removesuffix(".") in _CURRENCY_NAMES.split()


@functools.lru_cache(maxsize=1024)
def notation_of(shape: str) -> Notation | None:
    """How a shape writes a number, or None if it does not."""
    parts = _PARTS.fullmatch(shape) if len(shape) <= _LONGEST else None
    if parts is None:
        return None
    marks = frozenset(mark for mark, body in _BODIES.items() if body.fullmatch(parts["body"]))
    before, after, flag = parts["before"].lstrip("'\"= "), parts["after"].rstrip('" '), ""
    if flagged := _FLAG.search(after):
        after, flag = after[: flagged.start()], flagged[0].strip()
    if parts["body"][-1] in ".,":
        after = after.lstrip(_MINUS)  # 12.– is a round price
    if "+" in after:  # 65+ is a bound
        return None
    signs = [c for c in before + after if c in _MINUS + "+()"]
    sign = "".join("-" if c in _MINUS else c for c in signs)
    before, after = ("".join(c for c in side if c not in signs).strip() for side in (before, after))
    enclosed = sign == "()" and "(" in parts["before"] and ")" in parts["after"]
    if not marks or not (enclosed or sign in ("", "+", "-")) or (before and after):
        return None
    unit = before or after
    # Letters that touch the digits, or come first, are a slip of the finger or a label.
    is_word = bool(_UNIT.fullmatch(after)) and parts["after"][0] in " \xa0\u202f°"
    if unit and not (unit in _PER_CENT or is_currency(unit) or is_word):
        return None
    stop = max(parts.end("body"), parts.end("exponent"))
    return Notation(parts.span("body"), stop, marks, sign[:1].strip("+"), unit, flag)


def notation_of_text(text: str) -> Notation | None:
    """How one text writes a number, or None if it does not."""
    return notation_of(re.sub(r"\d", "9", text))


_CORRECT = "Correct it, or make it NaN if it is missing."
_SAY_MARKS = "Say what the marks mean when reading the file (decimal= and thousands=)."
_WITH_DECIMAL_POINT = ("$", "US$", "£", "¥", "₹")  # currencies whose countries all use it
_APART = 5  # the ratio from which small and large values are two groups


class _Group(NamedTuple):
    """The cells of one shape."""

    shape: Shape
    notation: Notation

    @property
    def body(self) -> str:
        return self.shape.text[slice(*self.notation.body)]

    @property
    def first(self) -> int:
        return int(self.shape.rows[0])


Cite = Callable[[int], str]  # a text and its place, for a message


def as_numbers(column: Column, name: str, where: Where, mark: str | None = None) -> np.ndarray:
    """A column as floats, with NaN where a cell is missing. It may be the column itself.

    `mark` is the decimal mark of texts that do not show their own.
    """
    kind = column.dtype.kind
    if kind in "biuf" and isinstance(column, np.ndarray):
        values = column.astype(float, copy=False)
    elif kind in "biuf":
        values = pd.array(column, copy=False).to_numpy(dtype=float, na_value=np.nan)
    elif kind in "mM":
        raise DataError(f"Column {name!r} holds times, not numbers. Name it with Data(time=).")
    else:
        values = _from_cells(column, name, where, mark)
    infinite = np.isinf(values)
    if np.count_nonzero(infinite):
        row = int(infinite.argmax())
        raise DataError(f"Column {name!r} is infinite ({values[row]}) at {where(row)}. {_CORRECT}")
    if kind == "f" and has_lost_thousands(values):
        warn(
            f"Column {name!r} has whole numbers in the hundreds beside small fractions, as if "
            "1.120 stood for 1120. If so, read the file with thousands='.' and decimal=','."
        )
    return values


def has_lost_thousands(values: np.ndarray) -> bool:
    """Whether floats look like counts in which pandas took the point of thousands for decimals."""
    first = values.item(0) if values.size else 0
    if not 1 <= first < 1000 or round(first, 3) != first:  # spares most columns the rest
        return False
    largest = float(np.fmax.reduce(values, axis=None))
    if not 100 <= largest < 1000 or not largest.is_integer():
        return False
    fractions = values[values % 1 > 0]
    if not len(fractions) or fractions.min() < 1 or (fractions.round(3) != fractions).any():
        return False
    # True measurements would have fractions among the large values too.
    hundreds = values[values >= 100]
    return len(hundreds) > 1 and _APART * fractions.max() < hundreds.min()


def _from_cells(column: Column, name: str, where: Where, mark: str | None) -> np.ndarray:
    codes, cells = worth_reading(column)

    def cite(code: int) -> str:
        return f"{quoted(cells[code])} at {where(int((codes == code).argmax()))}"

    texts = [cell for cell in cells if isinstance(cell, str)]
    if len(texts) == len(cells):
        return np.append(_from_texts(texts, name, cite, mark), np.nan)[codes]
    is_text = np.array([isinstance(cell, str) for cell in cells])
    values = np.full(len(cells) + 1, np.nan)
    for code in np.flatnonzero(~is_text).tolist():
        if (value := _from_object(cells[code])) is None:
            raise DataError(f"Column {name!r} has {cite(code)}, which is not a number. {_CORRECT}")
        values[code] = value
    at = np.flatnonzero(is_text)
    # Whatever turned the other cells into fractions took the point for the decimal mark.
    has_fractions = bool((np.trunc(values) != values)[np.isfinite(values)].any())
    values[at] = _from_texts(texts, name, lambda k: cite(at[k]), mark, has_fractions)
    return values[codes]


def _from_object(cell: object) -> float | None:
    if cell is np.ma.masked:
        return math.nan
    if isinstance(cell, np.timedelta64):
        return None
    if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        try:
            return float(cell)
        except OverflowError:
            return math.inf
    return None


def _from_texts(
    texts: list[str], name: str, cite: Cite, mark: str | None, has_fractions: bool = False
) -> np.ndarray:
    groups = _groups(texts, name, cite)
    mark = _decimal_mark(groups, name, cite, mark, has_fractions)
    _check_units(groups, mark, name, cite)
    values = np.full(len(texts), np.nan)
    for group in groups:
        values[group.shape.rows] = _values(group, mark)
    if worded := [group for group in groups if group.notation.has_words]:
        warn(
            f"Column {name!r} has letters or marks after its numbers, as in "
            f"{cite(worded[0].first)}, which are left out. If the column holds categories, make it "
            "a pandas Categorical."
        )
    return values


def _groups(texts: list[str], name: str, cite: Cite) -> list[_Group]:
    """The texts that are numbers, by shape. The rest must be marks for missing ones."""
    groups = []
    for shape in shapes_of(texts):
        if (notation := notation_of(shape.text)) is not None:
            groups.append(_Group(shape, notation))
            continue
        row = next((row for row in shape.rows if not marks_missing(texts[row])), None)
        if row is not None:
            advice = _advice(texts[row])
            raise DataError(f"Column {name!r} has {cite(row)}, which is not a number. {advice}")
    return groups


def _advice(text: str) -> str:
    if text.lstrip().startswith(("<", ">", "≤", "≥")) or text.rstrip().endswith("+"):
        return "It is only a bound. Put a number in its place, or NaN."
    categories = "If a regressor holds categories, make it a pandas Categorical."
    return separator_advice(text) or f"{_CORRECT} {categories}"


def _check_units(groups: list[_Group], mark: str, name: str, cite: Cite) -> None:
    """Refuse a column whose numbers do not all measure the same thing in the same way."""
    units: dict[str, int] = {}
    signs: dict[str, int] = {}
    for group in groups:
        signs.setdefault(group.notation.sign, group.first)
        if group.notation.unit:
            units.setdefault(group.notation.unit.casefold(), group.first)
    # Accounts give the currency in their first row only, and zero needs no unit.
    if units and not any(map(is_currency, units)):
        for group in (group for group in groups if not group.notation.unit):
            if len(rows := group.shape.rows[_values(group, mark) != 0]):
                units.setdefault("", int(rows[0]))
    if len(units) > 1:
        one, other, *_ = units.values()
        raise DataError(
            f"Column {name!r} mixes units or currencies: it has {cite(one)} and {cite(other)}. "
            "Convert them to one, or make the column a pandas Categorical if it holds categories."
        )
    if "(" in signs and "-" in signs:
        raise DataError(
            f"Column {name!r} has {cite(signs['-'])}, so the brackets of {cite(signs['('])} may "
            "not mean a negative number. Write all the signs in one way."
        )


def decimal_marks(column: Column) -> set[str]:
    """The decimal marks that the texts of a column prove; none if they are not numbers."""
    texts = [cell for cell in worth_reading(column)[1] if isinstance(cell, str)]
    try:
        return set(_proofs(_groups(texts, "", str))[0])
    except DataError:
        return set()


def _proofs(groups: list[_Group]) -> tuple[dict[str, int], list[_Group]]:
    """A cell that proves each decimal mark, and the groups that are numbers under either."""
    proofs: dict[str, int] = {}
    undecided = []
    for group in groups:
        marks = group.notation.decimal_marks
        if len(marks) == 1:
            proofs.setdefault(min(marks), group.first)
        elif (mark := group.body.strip("9")) in (".", ","):
            start = group.notation.body[0]
            zeros = group.shape.rows[group.shape.number(start, start + 1) == 0]
            if len(zeros):  # no count of thousands begins with 0
                proofs.setdefault(mark, int(zeros[0]))
            undecided.append(group)
    return proofs, undecided


def _decimal_mark(
    groups: list[_Group], name: str, cite: Cite, usual: str | None, has_fractions: bool
) -> str:
    """The point or the comma, whichever makes a number of every cell; else the `usual` one."""
    cells, undecided = _proofs(groups)
    proofs = {mark: cite(cell) for mark, cell in cells.items()}
    if has_fractions:
        proofs["."] = "numbers with a decimal point"
    if len(proofs) > 1:
        raise DataError(
            f"Column {name!r} mixes decimal marks: it has {proofs['.']} and {proofs[',']}. "
            "Write all its numbers in one way."
        )
    if proofs or not undecided:
        return next(iter(proofs), ".")
    if (likely := usual or _mark_before_three_digits(undecided, groups)) is None:
        row = next(group.first for group in undecided if "," in group.body)
        raise DataError(
            f"Column {name!r} has {cite(row)}, where the comma could mark decimals or thousands, "
            f"and no other cell settles it. {_SAY_MARKS}"
        )
    return likely


def _mark_before_three_digits(undecided: list[_Group], groups: list[_Group]) -> str | None:
    """The decimal mark where every separator has three digits after it, as in 1,120."""
    separators = {group.body.strip("9") for group in undecided}
    if len(separators) > 1:
        return None
    # Beside 963, it is a thousand and more. Beside 1963, thousands are evidently not marked.
    bare = [len(group.body) for group in groups if not group.body.strip("9")]
    beside_hundreds = max(bare, default=0) == 3
    if separators == {","}:
        in_dollars = any(group.notation.unit in _WITH_DECIMAL_POINT for group in groups)
        return "." if beside_hundreds or in_dollars else None
    # A writer who leaves the decimals off 963 would leave the last zero off 1.120.
    ends = (g.shape.number(g.notation.body[1] - 1, g.notation.body[1]) for g in undecided)
    return "," if beside_hundreds and not all(digits.all() for digits in ends) else "."


def _values(group: _Group, mark: str) -> np.ndarray:
    text, (start, end), stop = group.shape.text, group.notation.body, group.notation.stop
    kept = [k for k in range(start, stop) if text[k] in ("9", mark) or k >= end]
    plain = np.ascontiguousarray(group.shape.characters[:, kept], np.uint8)
    plain[:, [text[k] == mark for k in kept]] = ord(".")
    with np.errstate(over="ignore"):  # the caller names what is infinite
        values = plain.view(f"S{len(kept)}")[:, 0].astype(float)
    return -values if group.notation.sign else values
