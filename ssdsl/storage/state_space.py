"""A `Result` or `Fit` as a document."""

from typing import Any

from ssdsl.backends import NAMES
from ssdsl.errors import require_choice
from ssdsl.estimation.likelihood import KINDS
from ssdsl.results.fit import Fit
from ssdsl.results.record import Record
from ssdsl.results.result import Result
from ssdsl.storage import estimates
from ssdsl.storage.checks import finite
from ssdsl.storage.expressions import Expressions
from ssdsl.storage.models import from_model, to_model


def from_result(result: Result) -> dict[str, Any]:
    record = result._record
    document = {
        "model": from_model(result.model),
        "params": estimates.from_params(result.params),
        "likelihood": record.kind,
        "backend": record.backend,
        "loglike": float(record.loglike),
    }
    if isinstance(result, Fit):
        document["estimation"] = estimates.from_optimum(result._optimum, result._method)
    return document | {"data": estimates.from_data(record.data)}


def to_result(document: dict[str, Any]) -> Result:
    backend, kind = document["backend"], document["likelihood"]
    require_choice("backend", backend, NAMES)
    require_choice("likelihood", kind, KINDS)
    model = to_model(document["model"], Expressions())
    structure = model._structure
    theta = estimates.to_params(document["params"], structure.space)
    data = estimates.to_data(document["data"], structure.needs)
    record = Record(structure, (data,), theta, backend, kind, float(finite(document["loglike"])))
    if "estimation" not in document:
        return Result(model, record)
    return Fit(model, record, *estimates.to_optimum(document, structure.space, theta))
