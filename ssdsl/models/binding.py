"""Reads data for a model, and settles what only they can tell of it."""

import contextlib
from typing import TYPE_CHECKING, Any

import attrs

from ssdsl import data as reading
from ssdsl.errors import ModelError, held_warnings, listing, warn
from ssdsl.models import regressors

if TYPE_CHECKING:
    from ssdsl.models.model import Model


def bound_to(model: "Model", data: Any) -> "Model":
    """The model with the data's series, and the levels of their regressors."""
    structure = model._structure
    levels = reading.categories(data, structure.open_columns) if structure.open_columns else {}
    target = data.target if isinstance(data, reading.Data) else None
    named = tuple(map(str, target)) if isinstance(target, list | tuple) else ()
    targets = named if len(named) > 1 and not structure.block.series else ()
    if not levels and not targets:
        return model
    whole = model._sum
    return attrs.evolve(
        whole, levels=(*whole.levels, *levels.items()), targets=targets or whole.targets
    )


def read(model: "Model", data: Any, target_required: bool) -> tuple["Model", reading.Observations]:
    rows = data
    if not isinstance(data, reading.Observations):  # which a workflow has read for this model
        model = bound_to(model, data)
        needs = model._structure.needs
        rows = reading.read(data, needs, model._sources, target_required=target_required)
        if target_required and (rebased := _with_observed_references(model, rows)):
            with held_warnings():  # they have been given
                rows = reading.read(data, rebased._structure.needs, model._sources)
            model = rebased
    if not target_required:
        return model, rows
    for term in model._plain_terms or model._sum.terms:
        term._question(rows)
    return (_without_collinear(model, rows) if model._structure.droppable else model), rows


def _with_observed_references(model: "Model", rows: reading.Observations) -> "Model | None":
    """The model with other reference levels, if it needs any and keeps its parameters."""
    if not rows.needs.levels or not (orders := regressors.observed_references(rows)):
        return None
    rebased = attrs.evolve(model._sum, levels=tuple((dict(model._sum.levels) | orders).items()))
    with contextlib.suppress(ModelError):  # an argument names the dummy that would go
        if rebased.parameters == model.parameters:
            return rebased
    return None


def _without_collinear(model: "Model", rows: reading.Observations) -> "Model":
    whole = attrs.evolve(model._sum, dropped=()) if model._structure.dropped else model
    if not (names := regressors.redundant_coefficients(whole._structure, rows)):
        return whole
    warn(
        f"The regression leaves out {listing(names)}: zero, or collinear with other terms, "
        "wherever the target is observed."
    )
    return attrs.evolve(whole._sum, dropped=names)
