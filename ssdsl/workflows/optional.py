"""Terms that some data cannot determine, which a workflow leaves out where a fit would refuse."""

import attrs
import numpy as np

from ssdsl.components.events import Events, OptionalEvents
from ssdsl.components.regression import Regression
from ssdsl.data import Observations
from ssdsl.data.alignment.targets import needed_rows
from ssdsl.models.composition import Part
from ssdsl.models.model import Model


def with_optional_terms(model: Model, rows: Observations | None = None) -> Model:
    """The model in which an unseen event has no effect, nor a regressor that is constant in the
    observed `rows`."""
    has_constant = rows is not None and _has_constant_input(rows)
    terms = tuple(_optional(term, has_constant) for term in model._sum.terms)
    if all(new is old for new, old in zip(terms, model._sum.terms, strict=True)):
        return model
    return attrs.evolve(model._sum, terms=terms)


def _has_constant_input(rows: Observations) -> bool:
    if not rows.inputs:
        return False
    needed = needed_rows(rows)
    return any(len(np.unique(values[needed])) < 2 for values in rows.inputs.values())


def _optional(term: Part, has_constant: bool) -> Part:
    if isinstance(term, Regression) and has_constant:
        return term._with(collinear="drop")
    if isinstance(term, Events) and not isinstance(term, OptionalEvents):
        events = OptionalEvents(term.dates, term.kind, term.before, term.after, name=term.name)
        return events._with(initial=term.initial, _placement=term._placement)
    return term


def asks_to_drop(model: Model) -> bool:
    return any(isinstance(x, Regression) and x.collinear == "drop" for x in model._sum.terms)
