"""The fit of an `SEM` as a document."""

from typing import get_args

import attrs
import numpy as np
import pandas as pd

from ssdsl.documents import blocks
from ssdsl.likelihoods.sem.coding import MOST_CATEGORIES
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.sample import Sample, read_sample, standing_for
from ssdsl.methods.als.sampling import Weighting
from ssdsl.methods.als.sem import MatchedSEM
from ssdsl.models.sem import SEM
from ssdsl.storage import Document, plain
from ssdsl.storage.expressions import Expressions
from ssdsl.storage.plain import require, texts, typed, without_empty
from ssdsl.symbolic.sem import (
    AXES,
    INTERCEPT,
    Coding,
    Form,
    ModelText,
    Specification,
    symbols_of_matrices,
)
from ssdsl.symbolic.symbols import Param
from ssdsl.symbolic.text.script import Script

_VARIABLES = ("observed", "exogenous", "latent")
_FIRST_WITH_TEXT = 2  # the version of the format, whose texts keep their reading
_SYMMETRIC = ("zeta_cov", "eps_cov")


def write(model: SEM, likelihood: SEMLikelihood, document: Document) -> Document:
    specification, script = model._specification, model._specification.script
    stated = _from_form(model._form) if script is None else _from_script(script, specification)
    saved = {"model": stated} | document
    _to_model(saved)  # what would not load is not written
    if isinstance(likelihood, MatchedSEM):
        saved["weights"] = likelihood.weighting
    return saved | {"data": _from_sample(likelihood.sample, model._form)}


def read(document: Document) -> tuple[SEM, SEMLikelihood]:
    model = _to_model(document)
    sample = _to_sample(document["data"], model._specification)
    parts = model._specification, model._numerics, sample
    if "weights" not in document:
        return model, SEMLikelihood(*parts)
    require(document["weights"] in get_args(Weighting), "weights")
    return model, MatchedSEM(*parts, document["weights"])


def _from_script(script: ModelText, specification: Specification) -> Document:
    saved: Document = {"text": script.text}
    if script.group is not None:
        saved.update(group=script.group, equal=[*script.equal], groups=[*specification.groups])
    if script.defaults != "sem":
        saved["defaults"] = script.defaults
    if script.as_in_format_2:
        saved["read_as"] = _FIRST_WITH_TEXT
    coding = specification.coding
    levels = {name: [*labels] for name, labels in coding.levels.items()}
    categories = {name: [*labels] for name, labels in coding.categories.items()}
    options = {"ordered": [*script.ordered], "cluster": script.cluster}
    means = {} if coding.has_means else {"means": False}
    return saved | without_empty(options | {"levels": levels, "categories": categories}) | means


def _to_model(document: Document) -> SEM:
    if "text" not in (saved := typed(document["model"], dict)):
        return SEM._of(_to_form(document))
    script = Script(
        saved["text"],
        saved.get("group"),
        texts(saved.get("equal", [])),
        saved.get("defaults", "sem"),
        texts(saved.get("ordered", [])),
        saved.get("cluster"),
        saved.get("read_as", document.get("version")) == _FIRST_WITH_TEXT,
    )
    groups = ("",) if script.group is None else texts(saved["groups"])
    require(groups, "groups")
    levels, categories = (
        {name: texts(labels) for name, labels in typed(saved.get(entry, {}), dict).items()}
        for entry in ("levels", "categories")
    )
    require(all(len(x) > 1 for x in [*levels.values(), *categories.values()]), "levels")
    require({*categories} <= {*script.variables.observed}, "ordered variables")
    require(all(len(x) <= MOST_CATEGORIES for x in categories.values()), "categories")
    coding = Coding(levels, categories, typed(saved.get("means", True), bool))
    return SEM._of(script.specification(groups, coding))._require_valid()


def _from_form(form: Form) -> Document:
    names = {role: list(getattr(form, role)) for role in _VARIABLES}
    matrices = {name: blocks.from_entries(form.matrices[name], name in _SYMMETRIC) for name in AXES}
    return without_empty(names | matrices | {"roles": [*map(blocks.from_role, form.constraints)]})


def _to_form(document: Document) -> Form:
    saved, expressions = typed(document["model"], dict), Expressions()
    names = {role: texts(saved.get(role, [])) for role in _VARIABLES}
    require(names["observed"] and not {*names["observed"]} & {*names["exogenous"]}, "variables")
    matrices = {
        name: blocks.to_entries(
            saved.get(name, []), [len(names[x]) for x in axes], expressions, name in _SYMMETRIC
        )
        for name, axes in AXES.items()
    }
    symbols = symbols_of_matrices(matrices.values())
    require(len({symbol.name for symbol in symbols}) == len(symbols), "names of parameters")
    free = {symbol.name: symbol for symbol in symbols if isinstance(symbol, Param)}
    order = texts([name for name, _ in typed(document["params"], list)])
    require(set(order) == set(free), "parameters")
    roles = tuple(blocks.to_role(role, expressions) for role in typed(saved.get("roles", []), list))
    require(all(x.free_symbols <= symbols for role in roles for x in role.values), "roles")
    params = tuple(free[name] for name in order)
    return Form(matrices, names["observed"], names["exogenous"], names["latent"], params, roles)


def _from_sample(sample: Sample, form: Form) -> Document:
    columns = {}
    for name, values in zip(form.columns, sample.values.T, strict=True):
        if name != INTERCEPT or (name in form.observed and name not in columns):
            columns[name] = plain.from_numbers(values)
    saved: Document = {"index": plain.from_index(sample.index), "columns": columns}
    codes = {"groups": sample.groups, "clusters": sample.clusters}
    saved |= {name: x.tolist() for name, x in codes.items() if x is not None}
    if not sample.stands_for:
        return saved
    has_means = INTERCEPT not in form.exogenous or sample.values[0, form.exogenous.index(INTERCEPT)]
    counts = sample.stands_for[0] if sample.groups is None else [*sample.stands_for]
    return saved | {"moments": {"n": counts, "means": bool(has_means)}}


def _to_sample(saved: Document, specification: Specification) -> Sample:
    form, script = specification.forms[0], specification.script
    index = plain.to_index(saved["index"])
    columns = {name: plain.to_floats(x, len(index)) for name, x in saved["columns"].items()}
    for name, labels in specification.coding.categories.items():
        codes = columns[name][~np.isnan(columns[name])]
        require(np.isin(codes, range(len(labels))).all(), "categories")
    values = read_sample(Specification((form,)), pd.DataFrame(columns))[1].values
    sample = Sample(values, index)
    if "moments" in saved:
        moments = saved["moments"]
        counts = tuple(typed(moments["n"], list)) if "groups" in saved else (moments["n"],)
        require(len(counts) == len(specification.groups), "number of groups")
        require(all(typed(n, int) > 1 for n in counts), "number of rows")
        sample = standing_for(form, sample, counts, typed(moments["means"], bool))
    if script is not None and script.cluster is not None:
        sample = attrs.evolve(sample, clusters=plain.to_integers(saved["clusters"], len(index)))
    if script is None or script.group is None:
        return sample
    groups = plain.to_integers(saved["groups"], len(index))
    require(set(groups.tolist()) == set(range(len(specification.groups))), "groups")
    return attrs.evolve(sample, groups=groups, labels=specification.groups)
