"""The fit of `Auto` as a saved document, in which each member is one of its own."""

from ssdsl import storage
from ssdsl.documents.results import from_data, to_data
from ssdsl.documents.sums import from_value, to_value
from ssdsl.results.result import Result
from ssdsl.storage import Document
from ssdsl.storage.checks import finite, require
from ssdsl.storage.expressions import Expressions
from ssdsl.storage.plain import typed
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.auto.model import Auto
from ssdsl.workflows.auto.pool import Member


def _write(fit: AutoFit) -> Document:
    members = [
        {
            "label": x.label,
            "family": x.family,
            "aic": x.aic,
            "result": storage.document_of(x.result),
        }
        for x in fit._members
    ]
    return {
        "auto": {"periods": from_value(fit.model.periods), "X": from_value(fit.model.X)},
        "periods": from_value(fit._periods),
        "members": members,
        "failures": [list(pair) for pair in fit._failures.items()],
        "data": from_data(fit._data),
    }


def _read(document: Document) -> AutoFit:
    members = [_to_member(typed(saved, dict)) for saved in typed(document["members"], list)]
    require(len(members) == len({x.label for x in members}) > 0, "members")
    periods, X = (to_value(document["auto"][key], Expressions()) for key in ("periods", "X"))
    auto = Auto(periods, X, levels=members[0].result.model._sum.levels)
    data = to_data(document["data"], auto._reader._structure.needs)
    auto._read(data)
    for rows in (x.result._with_states.data for x in members):
        alike = rows.y.shape == data.y.shape and rows.inputs.keys() == data.inputs.keys()
        require(alike and rows.axis == data.axis and rows.needs.power in (None, 0), "members")
    failures = {typed(label, str): typed(why, str) for label, why in document["failures"]}
    used = Auto(typed(document["periods"], list)).periods or ()
    return AutoFit(auto, data, used, members, failures)


def _to_member(saved: Document) -> Member:
    require(typed(saved["result"], dict)["kind"] == "state_space", "members")
    result: Result = storage.result_in(saved["result"])
    return Member(
        typed(saved["family"], str), typed(saved["label"], str), result, finite(saved["aic"])
    )


storage.register("auto", Auto, _write, _read)
