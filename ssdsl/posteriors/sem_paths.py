"""The rows of an SEM's table: each group's paths, and then the defined parameters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.moments import Implied, exogenous_moments
from ssdsl.memo import remembered
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import COVARIES, MEAN, SCALE, THRESHOLD, Specification, path_text
from ssdsl.symbolic.symbols import Param


class Paths(NamedTuple):
    """A path that holds an `Input` is NaN."""

    texts: list[str]
    groups: list[str]
    estimates: np.ndarray
    standardized: np.ndarray
    listed: list[int]  # the rows of the forms' own paths; the others are data or definitions


def paths_of(likelihood: SEMLikelihood, implied: Sequence[Implied]) -> Paths:
    specification = likelihood.specification
    labels = specification.groups if likelihood.parts[1:] else ("",)
    names, groups, listed = list[str](), list[str](), list[int]()
    estimates, standardized = list[float](), list[float]()
    for label, part, moments in zip(labels, likelihood.parts, implied, strict=True):
        values = moments.values[part.numeric.listed].tolist()
        listed += range(len(names), len(names) + len(values))
        names += [path.text for path in part.form.listed]
        estimates += values
        standardized += _standardized(part, moments, values)
        for text, value, in_units in _exogenous_rows(part):
            names.append(text)
            estimates.append(value)
            standardized.append(in_units)
        groups += [label] * (len(names) - len(groups))
    numbers = np.array([estimates, standardized])
    if specification.defined:
        definitions, at = _definitions(specification)
        numbers = np.hstack([numbers, [definitions(x[listed][at]) for x in numbers]])
    names += specification.defined
    groups += [""] * len(specification.defined)
    return Paths(names, groups, numbers[0], numbers[1], listed)


@remembered
def _definitions(specification: Specification) -> tuple[Function, list[int]]:
    """The defined parameters as a function of some of the listed paths, and which those are."""
    paths = [path for form in specification.forms for path in form.listed]
    first = {path.label: i for i, path in reversed(list(enumerate(paths)))}
    return Function([*specification.defined.values()], [*map(Param, first)]), [*first.values()]


def errors_of(
    likelihood: SEMLikelihood, theta: np.ndarray, paths: Paths, cov: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Standard errors by the delta method. `held` marks the parameters that lie on a bound: they
    add nothing to an error, and a path that is made of them alone has none."""
    slopes, specification = np.zeros((len(paths.texts), len(theta))), likelihood.specification
    by_group = np.array(paths.listed, int).reshape(len(likelihood.parts), -1, 1)
    for rows, part, at in zip(by_group, likelihood.parts, likelihood.positions, strict=True):
        slopes[rows, at] = part.numeric.plain.jacobian(theta[at])[part.numeric.listed]
    if specification.defined:
        definitions, labelled = _definitions(specification)
        rows = by_group.ravel()[labelled]
        by_label = definitions.jacobian(paths.estimates[rows])
        slopes[-len(by_label) :] = by_label @ slopes[rows]
    is_lost = np.isnan(paths.estimates)
    if (unknown := np.isnan(cov.diagonal())).any():
        cov, moves = np.where(np.isnan(cov), 0, cov), slopes != 0
        is_lost |= moves @ (unknown & ~held) | (moves.any(axis=1) & ~(moves @ ~unknown))
    variances = ((slopes @ cov) * slopes).sum(axis=1)
    return np.where(is_lost, np.nan, np.sqrt(np.maximum(variances, 0)))


def _standardized(group: GroupLikelihood, moments: Implied, values: list[float]) -> list[float]:
    """The `values` when every variable has a variance of 1, with covariances as correlations."""
    x_cov = exogenous_moments(group)[1]
    matrices = moments.errors, moments.of_all.cov, moments.of_all.whole_cov(x_cov), x_cov
    roots = np.sqrt(np.abs(np.concatenate([x.diagonal() for x in matrices]))).tolist()
    n = len(moments.errors)
    of_errors, given_x, sizes, standardized = roots[:n], roots[n : 2 * n], roots[2 * n :], []
    for (_, operator, i, j, _, _), value in zip(group.form.listed, values, strict=True):
        if operator == COVARIES:
            above, below = 1.0, sizes[i] ** 2 if i == j else of_errors[i] * of_errors[j]
        elif operator == SCALE:
            above, below = given_x[i], 1.0
        else:
            above, below = 1.0 if operator in (MEAN, THRESHOLD) else sizes[j], sizes[i]
        standardized.append(value * (above / below) if below else np.nan)
    return standardized


def _exogenous_rows(group: GroupLikelihood) -> Iterator[tuple[str, float, float]]:
    """A model in text also lists the moments of its exogenous columns, which it takes as given."""
    if not (group.form.written and (names := group.form.exogenous)[1:]):
        return
    mean, cov = exogenous_moments(group)
    sizes = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.nan))
    for i in range(1, len(names)):
        for j in range(i, len(names)):
            text = path_text(names[i], COVARIES, names[j])
            yield text, cov[i, j], cov[i, j] / sizes[i] / sizes[j]
    for i in range(1, len(names)) if mean[0] else ():  # without means the intercept's column is 0
        yield path_text(names[i], MEAN, ""), mean[i], mean[i] / sizes[i]
