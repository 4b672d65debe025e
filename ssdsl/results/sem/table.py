"""The table of an SEM's paths, with their standardised values, and its defined parameters."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.moments import exogenous_moments, implied
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import COVARIES, MEAN, Specification, path_text
from ssdsl.symbolic.symbols import Param


def path_values(specification: Specification, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paths of all groups, and their derivatives. One that holds an `Input` is NaN."""
    space, inputs = specification.space, specification.forms[0].inputs
    expressions = [path.value for form in specification.forms for path in form.listed]
    function = Function(expressions, (*space.params, *inputs))
    point = np.append(theta, np.full(len(inputs), np.nan))
    slopes = function.jacobian(point) if len(point) else np.zeros((len(expressions), 0))
    return function(point), slopes[:, : len(theta)]


def table_of(
    likelihood: SEMLikelihood, theta: np.ndarray, cov: np.ndarray, held: Any
) -> pd.DataFrame:
    """The groups' paths and then the defined parameters. `held` marks the parameters that lie on a
    bound: they add nothing to an error, and a path that is made of them alone has none."""
    specification, rows = likelihood.specification, list[tuple[Any, ...]]()
    values, slopes = path_values(specification, theta)
    by_group = np.split(values, len(likelihood.parts))
    sizes = [_standardizing(part, own) for part, own in likelihood.each(theta)]
    standardized = values * np.concatenate(sizes)
    errors = _errors(values, slopes, cov, held)
    columns = zip(by_group, *(np.split(x, len(sizes)) for x in (errors, standardized)), strict=True)
    for label, part, own in zip(specification.groups, likelihood.parts, columns, strict=True):
        label = label if len(sizes) > 1 else ""
        texts = [path.text for path in part.form.listed]
        rows += zip(texts, [label] * len(texts), *own, strict=True)
        rows += ((text, label, x, 0.0, size) for text, x, size in _exogenous_rows(part))
    if specification.defined:
        paths = [path for form in specification.forms for path in form.listed]
        first = {path.label: i for i, path in reversed(list(enumerate(paths)))}
        at = list(first.values())
        defined = Function(list(specification.defined.values()), [Param(name) for name in first])
        found = defined(values[at])
        errors = _errors(found, defined.jacobian(values[at]) @ slopes[at], cov, held)
        own = found, errors, defined(standardized[at])
        rows += zip(specification.defined, [""] * len(found), *own, strict=True)
    return _frame(rows)


def _errors(values: np.ndarray, slopes: np.ndarray, cov: np.ndarray, held: Any) -> np.ndarray:
    """By the delta method."""
    unknown, moves = np.isnan(cov.diagonal()), slopes != 0
    variances = ((slopes @ np.where(np.isnan(cov), 0, cov)) * slopes).sum(axis=1)
    is_lost = moves @ (unknown & ~held) | (moves.any(axis=1) & ~(moves @ ~unknown))
    return np.where(is_lost | np.isnan(values), np.nan, np.sqrt(np.maximum(variances, 0)))


def _standardizing(group: GroupLikelihood, theta: np.ndarray) -> np.ndarray:
    """The factors that give every variable a variance of 1, and make covariances correlations."""
    regression, omega = implied(group, theta)
    sizes = np.sqrt(np.abs(regression.joint(*exogenous_moments(group))[1].diagonal()))
    own, found = np.sqrt(omega.diagonal()), np.empty(len(group.form.listed))
    with np.errstate(all="ignore"):
        for k, (_, operator, i, j, *_) in enumerate(group.form.listed):
            if operator == COVARIES:
                found[k] = 1 / (sizes[i] ** 2 if i == j else own[i] * own[j])
            else:
                found[k] = (1 if operator == MEAN else sizes[j]) / sizes[i]
    return np.where(np.isfinite(found), found, np.nan)


def _exogenous_rows(group: GroupLikelihood) -> Iterator[tuple[str, float, float]]:
    """A model in text also lists the moments of its exogenous columns, which it takes as given."""
    if not (group.form.written and (names := group.form.exogenous)[1:]):
        return
    mean, cov = exogenous_moments(group)
    sizes = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.nan))
    for i in range(1, len(names)):
        for j in range(i, len(names)):
            yield (
                path_text(names[i], COVARIES, names[j]),
                cov[i, j],
                cov[i, j] / sizes[i] / sizes[j],
            )
    for i in range(1, len(names)):
        yield path_text(names[i], MEAN, ""), mean[i], mean[i] / sizes[i]


def _frame(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    from scipy.special import erfc

    paths, groups = ([row[k] for row in rows] for k in (0, 1))
    estimate, error, standardized = np.array([row[2:] for row in rows], float).reshape(-1, 3).T
    z = estimate / np.where(error > 0, error, np.nan)
    numbers = {"estimate": estimate, "std_error": error, "z": z, "p_value": erfc(abs(z) / 2**0.5)}
    columns = {"path": paths, "group": groups, **numbers, "standardized": standardized}
    return pd.DataFrame(columns, copy=False)
