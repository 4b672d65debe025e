"""The fit of an `SEM` as a document."""

from typing import Any

import pandas as pd

from ssdsl.documents import blocks
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.sample import Sample, read_sample
from ssdsl.models.sem import SEM
from ssdsl.storage import Document, plain
from ssdsl.storage.checks import require, without_empty
from ssdsl.storage.expressions import Expressions
from ssdsl.storage.plain import texts, typed
from ssdsl.symbolic.sem import AXES, INTERCEPT, Form, Specification, symbols_of
from ssdsl.symbolic.symbols import Param
from ssdsl.symbolic.text.script import Script

_VARIABLES = ("observed", "exogenous", "latent")
_SYMMETRIC = ("zeta_cov", "eps_cov")


def write(model: SEM, likelihood: SEMLikelihood, document: Document) -> Document:
    specification = model._specification
    stated = _from_script(specification) if specification.script else _from_form(model._form)
    saved = {"model": stated} | document
    _to_model(saved)  # what would not load is not written
    return saved | {"data": _from_sample(likelihood.sample, model._form)}


def read(document: Document) -> tuple[SEM, SEMLikelihood]:
    model = _to_model(document)
    sample = _to_sample(document["data"], model._specification)
    return model, SEMLikelihood(model._specification, model._numerics, sample)


def _from_script(specification: Specification) -> dict[str, Any]:
    script = specification.script
    grouping = {"group": script.group, "equal": [*script.equal], "groups": [*specification.groups]}
    return {"text": script.text} | ({} if script.group is None else grouping)


def _to_model(document: Document) -> SEM:
    if "text" not in (saved := typed(document["model"], dict)):
        return SEM._of(_to_form(document))
    script = Script(saved["text"], saved.get("group"), texts(saved.get("equal", [])))
    groups = ("",) if script.group is None else texts(saved["groups"])
    require(0 < len(groups) == len(set(groups)), "groups")
    return SEM._of(script.specification(groups))._require_valid()


def _from_form(form: Form) -> dict[str, Any]:
    names = {role: list(getattr(form, role)) for role in _VARIABLES}
    matrices = {name: blocks.from_entries(form.matrices[name], name in _SYMMETRIC) for name in AXES}
    return without_empty(names | matrices | {"roles": [*map(blocks.from_role, form.constraints)]})


def _to_form(document: dict[str, Any]) -> Form:
    saved, expressions = typed(document["model"], dict), Expressions()
    names = {role: texts(saved.get(role, [])) for role in _VARIABLES}
    require(names["observed"] and not {*names["observed"]} & {*names["exogenous"]}, "variables")
    matrices = {
        name: blocks.to_entries(
            saved.get(name, []), [len(names[x]) for x in axes], expressions, name in _SYMMETRIC
        )
        for name, axes in AXES.items()
    }
    symbols = symbols_of(matrices.values())
    require(len({symbol.name for symbol in symbols}) == len(symbols), "names of parameters")
    free = {symbol.name: symbol for symbol in symbols if isinstance(symbol, Param)}
    order = texts([name for name, _ in typed(document["params"], list)])
    require(set(order) == set(free), "parameters")
    roles = tuple(blocks.to_role(role, expressions) for role in typed(saved.get("roles", []), list))
    require(all(x.free_symbols <= symbols for role in roles for x in role.values), "roles")
    params = tuple(free[name] for name in order)
    return Form(matrices, names["observed"], names["exogenous"], names["latent"], params, roles)


def _from_sample(sample: Sample, form: Form) -> dict[str, Any]:
    columns = {}
    for name, values in zip(form.columns, sample.values.T, strict=True):
        if name != INTERCEPT or (name in form.observed and name not in columns):
            columns[name] = plain.from_floats(values)
    groups = {} if sample.groups is None else {"groups": sample.groups.tolist()}
    return {"index": plain.from_index(sample.index), "columns": columns} | groups


def _to_sample(saved: Any, specification: Specification) -> Sample:
    index = plain.to_index(saved["index"])
    columns = {name: plain.to_floats(x, len(index)) for name, x in saved["columns"].items()}
    values = read_sample(Specification(specification.forms[:1]), pd.DataFrame(columns)).values
    if specification.script is None or specification.script.group is None:
        return Sample(values, index)
    groups = plain.to_integers(saved["groups"], len(index))
    require(set(groups.tolist()) == set(range(len(specification.groups))), "groups")
    return Sample(values, index, groups, specification.groups)
