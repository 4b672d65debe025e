"""The result of a switching model as a document."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np

from ssdsl.components.harrison_stevens import HarrisonStevens
from ssdsl.documents.results import to_data
from ssdsl.documents.sums import from_model, from_replacements, from_value, to_model, to_value
from ssdsl.likelihoods.switching.likelihood import SwitchingLikelihood
from ssdsl.models.switching import Switching
from ssdsl.storage import Document
from ssdsl.storage.expressions import Expressions
from ssdsl.storage.observations import from_observations
from ssdsl.storage.plain import require, typed, without_empty

_CLASSES = {"Switching": Switching, "HarrisonStevens": HarrisonStevens}


def write(model: Switching, likelihood: SwitchingLikelihood, document: Document) -> Document:
    saved = {"model": from_model(model.model), "switching": _from_chain(model)}
    _to_switching(saved)  # what would not load is not written
    return saved | document | {"data": from_observations(likelihood.data)}


def read(document: Document) -> tuple[Switching, SwitchingLikelihood]:
    model = _to_switching(document)
    data = to_data(document["data"], model._scheme.base.needs)
    kind = typed(document["likelihood"], str)
    return model, SwitchingLikelihood(model._scheme, data, model._kind(kind))


def _from_chain(model: Switching) -> dict[str, Any]:
    regimes = [[_from_label(label), from_replacements(x)] for label, x in model.regimes.items()]
    chain = {
        "class": "HarrisonStevens" if isinstance(model, HarrisonStevens) else "Switching",
        "regimes": regimes,
        "transition": from_value(model.transition),
        "initial": from_value(model.initial),
        "adaptive": model.adaptive,
    }
    return without_empty(chain)


def _to_switching(document: dict[str, Any]) -> Switching:
    saved, expressions = typed(document["switching"], dict), Expressions()
    transition = to_value(saved["transition"], expressions)
    initial = to_value(saved.get("initial"), expressions)
    labels, overrides = zip(*typed(saved["regimes"], list), strict=True)
    values = map(dict, expressions.replacements(*overrides))
    regimes = dict(zip(map(_to_label, labels), values, strict=True))
    require(len(regimes) == len(labels), "labels of regimes")
    base = to_model(document["model"], expressions)
    adaptive = cast(float, typed(saved.get("adaptive", False), bool, int, float))
    # A preset is stored in full, so that it loads the same even if its defaults change.
    model: Switching = object.__new__(_CLASSES[saved["class"]])
    Switching.__init__(model, base, regimes, transition, initial, adaptive)
    return model


def _from_label(label: Hashable) -> Any:
    """A label that JSON lacks is kept as text."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, tuple):
        return [_from_label(part) for part in label]
    exact = type(label) in (int, bool, type(None)) or (type(label) is float and np.isfinite(label))
    return label if exact else str(label)


def _to_label(saved: Any) -> Hashable:
    if type(saved) is list:
        return tuple(map(_to_label, saved))
    return typed(saved, str, int, float, bool, None)
