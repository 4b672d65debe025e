"""The fit of `Auto` as a saved document, in which each member is one of its own."""

import numpy as np

from ssdsl import storage
from ssdsl.components.events import KnownEffect
from ssdsl.data.timed import Curve
from ssdsl.documents.results import to_data
from ssdsl.documents.sums import from_model, from_value, to_model, to_value
from ssdsl.models.model import Sum
from ssdsl.results.result import Result
from ssdsl.storage import Document
from ssdsl.storage.expressions import Expressions
from ssdsl.storage.observations import from_observations
from ssdsl.storage.plain import finite, require, to_integers, typed, without_empty
from ssdsl.workflows.auto.breaks import Breaks, with_gaps
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.auto.members import Member
from ssdsl.workflows.auto.model import Auto


def _write(fit: AutoFit[Auto]) -> Document:
    auto = fit.model
    options = {"periods": from_value(auto.periods), "X": from_value(auto.X)}
    options["nonnegative"] = auto.nonnegative
    if auto._terms:
        options["terms"] = from_model(Sum(auto._terms))
    return {
        "auto": options,
        "periods": from_value(fit._periods),
        "members": list(map(_from_member, fit._members)),
        "failures": [list(pair) for pair in fit._failures.items()],
        "data": from_observations(fit._data),
        "outliers": np.flatnonzero(np.isnan(fit._breaks.data.y) & ~np.isnan(fit._data.y)).tolist(),
        "shifts": list(fit._breaks.shifts),
    } | without_empty({"always_open": fit._is_always_open})


def _from_member(member: Member) -> Document:
    curves = [[x.knots.tolist(), x.heights.tolist(), x.period] for x in member.curves]
    return {
        "label": member.label,
        "family": member.family,
        "aic": member.aic,
        "result": storage.document_of(member.adjusted),
    } | without_empty({"curves": curves, "pattern_size": member.pattern_size or None})


def _read(document: Document) -> AutoFit[Auto]:
    members = [_to_member(typed(saved, dict)) for saved in typed(document["members"], list)]
    require(len(members) == len({x.label for x in members}) > 0, "members")
    options = typed(document["auto"], dict)
    periods, X = (to_value(options[key], Expressions()) for key in ("periods", "X"))
    # Before version 3 forecasts had no floor and no closing times. A file keeps its forecasts.
    nonnegative = options.get("nonnegative", False)
    auto = Auto(periods, X, nonnegative, levels=members[0].adjusted.model._sum.levels)
    if "terms" in options:
        auto += to_model(options["terms"], Expressions())
    data = to_data(document["data"], auto._reader._structure.needs)
    auto._read(data)
    for rows in (x.adjusted._with_states.data for x in members):
        alike = rows.y.shape == data.y.shape and rows.inputs.keys() == data.inputs.keys()
        require(alike and rows.axis == data.axis and rows.needs.power in (None, 0), "members")
    failures = {typed(label, str): typed(why, str) for label, why in document["failures"]}
    used = Auto(typed(document["periods"], list)).periods or ()
    gaps = np.flatnonzero(np.isnan(members[0].adjusted._with_states.data.y)).tolist()
    outliers = to_integers(document.get("outliers", gaps))
    shifts = to_integers(document.get("shifts", []))
    require(np.isin([*outliers, *shifts], data.period).all(), "outliers")
    cleaned = with_gaps(data, np.isin(data.period, outliers))
    require(not np.isnan(cleaned.y).all(), "outliers")
    is_always_open = typed(document.get("always_open", "shifts" not in document), bool)
    breaks = Breaks(cleaned, tuple(shifts.tolist()))
    return AutoFit(auto, data, used, members, failures, breaks, is_always_open)


def _to_member(saved: Document) -> Member:
    require(typed(saved["result"], dict)["kind"] == "state_space", "members")
    result: Result = storage.result_in(saved["result"])
    curves = tuple(map(_to_curve, typed(saved.get("curves", []), list)))
    require((size := finite(saved.get("pattern_size", 0))) >= 0, "members")
    family, label = typed(saved["family"], str), typed(saved["label"], str)
    return Member(family, label, result, curves, float(size), float(finite(saved["aic"])))


def _to_curve(saved: object) -> Curve:
    return KnownEffect(*to_value(typed(saved, list), Expressions())).curve


storage.register("auto", Auto, _write, _read)
