"""A model as the calls that build it: components by their public arguments, and restrictions."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import sympy as sp

from ssdsl.components.arima import AR, ARIMA, ARMA
from ssdsl.components.base import Component
from ssdsl.components.continuous import ContinuousVAR, OrnsteinUhlenbeck
from ssdsl.components.custom import Dynamics, StateSpace
from ssdsl.components.distributions import (
    Binomial,
    Gamma,
    NegativeBinomial,
    Poisson,
    StudentNoise,
    Volatility,
)
from ssdsl.components.equations import Equation, SimultaneousEquations
from ssdsl.components.events import CALENDAR_TERMS
from ssdsl.components.factor import Factor
from ssdsl.components.noise import MeasurementNoise, RandomEffect
from ssdsl.components.periodic import Cycle, Seasonal
from ssdsl.components.regression import Intercept, Regression
from ssdsl.components.trend import DampedTrend, LocalLevel, LocalLinearTrend, SmoothTrend
from ssdsl.components.var import VAR
from ssdsl.data import Source
from ssdsl.documents import blocks
from ssdsl.documents.results import to_data
from ssdsl.errors import DataError, ModelError, require_choice
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.laplace.likelihood import Laplace
from ssdsl.likelihoods.likelihood import KINDS, Likelihood
from ssdsl.limits import MAX_STATES
from ssdsl.models.composition import Part, Placement, Restriction, Scope, term_names
from ssdsl.models.model import Model, Sum
from ssdsl.storage import Document
from ssdsl.storage.expressions import Expressions, from_expression
from ssdsl.storage.observations import from_observations
from ssdsl.storage.plain import finite, from_table, require, texts, to_table, typed, without_empty
from ssdsl.symbolic import sparse
from ssdsl.symbolic.initial import Known
from ssdsl.symbolic.symbols import expression
from ssdsl.symbolic.variation import Varied

# The only classes that a file can name. Their names and arguments are the public interface.
BUILT_IN: dict[str, type[Component]] = {
    kind.__name__: kind
    for kind in (
        *(AR, ARIMA, ARMA, Cycle, Factor, Intercept, LocalLevel, LocalLinearTrend),
        *(MeasurementNoise, OrnsteinUhlenbeck, RandomEffect, Regression, Seasonal),
        *(DampedTrend, *CALENDAR_TERMS),
        *(Binomial, Gamma, NegativeBinomial, Poisson, StudentNoise, Volatility),
        *(SimultaneousEquations, SmoothTrend, StateSpace, VAR, ContinuousVAR, Dynamics),
    )
}
_CUSTOM = "custom"


def write(model: Model, likelihood: Gaussian | Laplace, document: Document) -> Document:
    own = {"backend": likelihood.backend, "data": from_observations(likelihood.data)}
    sampling = without_empty({"importance_draws": likelihood.draws})
    return {"model": from_model(model)} | document | own | sampling


def read(document: Document) -> tuple[Model, Likelihood]:
    model = to_model(document["model"], Expressions())
    structure, options = model._structure, (document["backend"], document["likelihood"])
    likelihood = model._likelihood_of(to_data(document["data"], structure.needs), *options)
    draws = typed(document.get("importance_draws"), int, None)
    return model, likelihood if draws is None else likelihood.sampled(draws)


def from_model(model: Model) -> dict[str, Any]:
    """The description of a model, which is known to read back."""
    whole = model._sum
    scope, names = Scope(whole.terms, dict(whole.levels)), term_names(whole.terms)
    described = {
        "terms": [_from_component(term, term._resolved(scope)) for term in whole.terms],
        "restrictions": [from_replacements(step.under(names)) for step in whole.restrictions],
        "restrictions_on_copies": [k for k, x in enumerate(whole.restrictions) if x.on_copies],
        "correlations": [
            [k, x.states_under(names)] for k, x in enumerate(whole.restrictions) if x.correlated
        ],
        "likelihood": whole.likelihood,
        "levels": [[column, list(levels)] for column, levels in whole.levels],
        "series": list(whole.targets),
        "dropped": list(whole.dropped),
        "varying": [[list(call.parameters), call.correlated] for call in whole.varying],
    }
    saved = without_empty(described) | ({} if whole.power is None else {"power": whole.power})
    if _outline(to_model(saved, Expressions())) != _outline(model):
        raise ModelError("The model's blocks do not describe it fully. Pickle the result instead.")
    return saved


def to_model(saved: Any, expressions: Expressions) -> Model:
    backwards = reversed(typed(typed(saved, dict).get("restrictions", []), list))
    steps = [expressions.replacements(step)[0] for step in backwards][::-1]
    require(0 < len(typed(saved["terms"], list)) <= 2 * MAX_STATES, "number of terms")
    terms = tuple(_to_component(term, expressions) for term in saved["terms"])
    names = term_names(terms)
    for term, own in zip(terms, names, strict=True):
        for part, name in zip(term._family(), own, strict=True):
            require(getattr(part, "prefix", name) == name, "prefix")
    if (likelihood := saved.get("likelihood")) is not None:
        require_choice("likelihood", likelihood, KINDS)
    levels = tuple((typed(c, str), texts(x)) for c, x in typed(saved.get("levels", []), list))
    late = {typed(k, int) for k in typed(saved.get("restrictions_on_copies", []), list)}
    joined = {typed(k, int): texts(x) for k, x in typed(saved.get("correlations", []), list)}
    restrictions = tuple(
        Restriction(step, 0, names, k in late, joined.get(k, ())) for k, step in enumerate(steps)
    )
    series, dropped = (texts(saved.get(key, [])) for key in ("series", "dropped"))
    varying = (Varied(texts(x), typed(y, bool)) for x, y in typed(saved.get("varying", []), list))
    whole = Sum(terms, restrictions, likelihood, levels, series, None, dropped, tuple(varying))
    if "power" in saved:
        return whole.transformed(finite(saved["power"]))
    return terms[0] if set(saved) == {"terms"} and len(terms) == 1 else whole


def from_replacements(replacements: Mapping[str, sp.Expr]) -> list[list[Any]]:
    return [[name, from_expression(value)] for name, value in replacements.items()]


def _outline(model: Model) -> tuple[Any, ...]:
    structure = model._structure
    block, inputs = structure.block, dict(structure.needs.inputs)
    return structure.space.params, block.states, block.series, block.starts, inputs


def _built_in_kind(component: Component) -> type[Component] | None:
    """None for a user's own class. One derived from these is more than a block."""
    for kind in (Factor, Dynamics, *CALENDAR_TERMS):
        if isinstance(component, kind):
            return kind
    return type(component) if type(component) in BUILT_IN.values() else None


def _from_component(component: Part, resolved: Part) -> dict[str, Any]:
    assert isinstance(component, Component) and isinstance(resolved, Component)
    kind, placement = _built_in_kind(component), component._placement
    saved: dict[str, Any] = {"component": kind.__name__ if kind else _CUSTOM}
    if kind is None:
        saved["block"] = blocks.from_custom(component, resolved)
    for field in attrs.fields(kind or Component):
        value = getattr(component, field.name)
        if isinstance(value, Component):
            saved["of"] = _from_component(value, getattr(resolved, field.name))
        elif field.init and not _is_unused(field, value):
            saved[field.name] = from_value(value)
    if kind and kind.default_name != component.default_name:
        saved["name"] = resolved.name
    where = {"on": list(placement.series), "correlated": placement.correlated}
    return saved | without_empty(where | {"shared": placement.shared})


def _is_unused(field: attrs.Attribute, value: object) -> bool:
    """Whether an argument is None or False, or is left as the empty list that it is by default."""
    is_empty = isinstance(value, tuple) and value == field.default == ()
    return value is None or value is False or is_empty


def _to_component(saved: Any, expressions: Expressions) -> Component:
    entries = dict(typed(saved, dict))
    kind, series = typed(entries.pop("component"), str), texts(entries.pop("on", []))
    correlated, shared = (typed(entries.pop(key, False), bool) for key in ("correlated", "shared"))
    block = entries.pop("block") if kind == _CUSTOM else None
    inner = [_to_component(entries.pop("of"), expressions)] if kind == "Factor" else []
    arguments = {name: to_value(value, expressions) for name, value in entries.items()}
    if kind == _CUSTOM:
        component: Component = blocks.to_custom(block, expressions, **arguments)
    elif kind in BUILT_IN:
        component = BUILT_IN[kind](*inner, **arguments)
    else:
        raise DataError(f"This release has no component {kind[:40]!r}. A newer one may read it.")
    return component._with(_placement=Placement(series, correlated, shared))


def from_value(value: Any) -> Any:
    """An argument of a component."""
    match value:
        case None | bool() | int() | str():
            return value
        case np.generic():
            return from_value(value.item())
        case list() | tuple():
            return [from_value(item) for item in value]
        case Mapping():
            return {"mapping": [[from_value(key), from_value(x)] for key, x in value.items()]}
        case sp.MatrixBase() | sp.MatrixExpr():
            entries, shape = sparse.read_matrix(value, "A matrix")
            return {"matrix": blocks.from_entries(entries), "shape": [*map(int, shape or ())]}
        case sp.Basic():
            return from_expression(value)
        case Known():
            parts = [value.mean, value.cov, value.diffuse, value.at]
            return {"known": dict(zip(_KNOWN, from_value(parts), strict=True))}
        case Equation():
            parts = [value.target, value.regressors, bool(value.intercept)]
            return {"equation": dict(zip(_EQUATION, from_value(parts), strict=True))}
        case Source():
            return {"table": from_table(value.table)}
    return float(expression(value, "An argument"))


_KNOWN = ("mean", "cov", "diffuse", "at")
_EQUATION = ("target", "regressors", "intercept")


def to_value(saved: Any, expressions: Expressions) -> Any:
    """The argument that `from_value` described."""
    match saved:
        case None | bool() | str():
            return saved
        case int() | float():
            return finite(saved)
        case list():
            return tuple(to_value(item, expressions) for item in saved)
        case {"mapping": list(pairs)}:
            return dict(to_value(pairs, expressions))
        case {"matrix": entries, "shape": [int(rows), int(columns)]}:
            require(0 <= min(rows, columns) <= max(rows, columns) <= MAX_STATES, "shape")
            matrix = blocks.to_entries(entries, (rows, columns), expressions)
            return sparse.dense(matrix, rows, columns)
        case {"known": dict(parts)}:
            return Known(*(to_value(parts[key], expressions) for key in _KNOWN))
        case {"equation": dict(parts)}:
            return Equation(*(to_value(parts[key], expressions) for key in _EQUATION))
        case {"table": table}:
            return Source(to_table(table))
    return expressions.read(saved)
