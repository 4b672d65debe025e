"""Terms that some data cannot determine, which a workflow leaves out where a fit would refuse."""

import attrs
import numpy as np

from ssdsl.components.custom import Dynamics
from ssdsl.components.events import Events, OptionalEvents
from ssdsl.components.regression import Regression
from ssdsl.components.var import VAR
from ssdsl.data import Observations
from ssdsl.data.alignment.targets import needed_rows
from ssdsl.models.composition import Part
from ssdsl.models.model import Model


def with_optional_terms(model: Model, rows: Observations | None = None) -> Model:
    """The model in which an unseen event has no effect, nor a regressor that is constant in the
    observed `rows`."""
    has_constant = rows is not None and any(len(_values_of(rows, x)) < 2 for x in rows.inputs)
    terms = tuple(_optional(term, has_constant) for term in model._sum.terms)
    if all(new is old for new, old in zip(terms, model._sum.terms, strict=True)):
        return model
    return attrs.evolve(model._sum, terms=terms)


def _values_of(rows: Observations, name: str) -> np.ndarray:
    """The distinct values of an input that enter some observation."""
    return np.unique(rows.inputs[name][needed_rows(rows)])


def _optional(term: Part, has_constant: bool) -> Part:
    if isinstance(term, Regression) and has_constant:
        return term._with(collinear="drop")
    if isinstance(term, Events) and not isinstance(term, OptionalEvents):
        events = OptionalEvents(term.dates, term.kind, term.before, term.after, name=term.name)
        return events._with(initial=term.initial, _placement=term._placement)
    return term


def with_constant_inputs(model: Model, past: Observations, future: Observations) -> Observations:
    """The `future` in which an equation's input that has been constant stays so. Its coefficient
    is a parameter, which cannot be dropped as a regressor's is."""
    equations = (term for term in model._sum.terms if isinstance(term, VAR | Dynamics))
    columns, inputs = {x for term in equations for x in term.inputs}, dict(future.inputs)
    for name, recipe in past.needs.inputs.items():
        if recipe.column in columns and len(seen := _values_of(past, name)) == 1:
            inputs[name] = np.full(len(future.y), seen[0])
    return attrs.evolve(future, inputs=inputs)


def asks_to_drop(model: Model) -> bool:
    return any(isinstance(x, Regression) and x.collinear == "drop" for x in model._sum.terms)
