"""Each kind of result as a document."""

from typing import Any

from ssdsl.backends import backend_named
from ssdsl.data.plain import typed
from ssdsl.errors import DataError, ModelError, require_choice
from ssdsl.estimation.likelihood import KINDS
from ssdsl.results.fit import Fit
from ssdsl.results.record import Record
from ssdsl.results.result import Result
from ssdsl.storage import estimates
from ssdsl.storage.checks import finite
from ssdsl.storage.models import from_model, to_model


def from_result(result: Any) -> dict[str, Any]:
    if isinstance(result, Result):
        return _from_state_space(result)
    raise ModelError(f"Only results can be saved, not a {type(result).__name__}.")


def to_result(document: dict[str, Any]) -> Any:
    kind = typed(document["kind"], str)
    if kind not in _READERS:
        raise DataError(f"This release has no result of kind {kind[:40]!r}. A newer one may.")
    return _READERS[kind](document)


def _from_state_space(result: Result) -> dict[str, Any]:
    record = result._record
    document = {
        "kind": "state_space",
        "model": from_model(result.model),
        "params": estimates.from_params(record.structure.space, record.theta),
        "likelihood": record.kind,
        "backend": record.backend,
        "loglike": float(record.loglike),
    }
    if isinstance(result, Fit):
        document["estimation"] = estimates.from_optimum(result._optimum, result._method)
    return document | {"data": estimates.from_data(record.data)}


def _to_state_space(document: dict[str, Any]) -> Result:
    model, backend, kind = to_model(document["model"]), document["backend"], document["likelihood"]
    require_choice("likelihood", kind, KINDS)
    backend_named(backend)
    structure = model._structure
    theta = estimates.to_params(document["params"], structure.space)
    data = estimates.to_data(document["data"], structure.needs)
    record = Record(structure, (data,), theta, backend, kind, float(finite(document["loglike"])))
    if "estimation" not in document:
        return Result(model, record)
    return Fit(model, record, *estimates.to_optimum(document, structure.space, theta))


_READERS = {"state_space": _to_state_space}
