"""The paths that a text leaves unsaid: dummies, thresholds, and the defaults of lavaan's `sem`,
`growth` and `lavaan`."""

import itertools
from collections import Counter
from collections.abc import Iterator

import sympy as sp

from ssdsl.errors import listing
from ssdsl.symbolic.sem import (
    COVARIES,
    MEAN,
    MEASURES,
    REGRESSES,
    SCALE,
    THRESHOLD,
    Coding,
    Variables,
)
from ssdsl.symbolic.text.elements import Element, Key, ends_of, require_path_limit, unordered
from ssdsl.symbolic.text.syntax import Token

DEFAULTS = ("sem", "growth", "lavaan")

Default = tuple[Key, sp.Expr | None]  # a path and its value, which is None if it is free


def completed(
    stated: list[Element],
    variables: Variables,
    tokens: dict[str, Token],
    defaults: str,
    coding: Coding,
) -> list[Element]:
    """The stated paths, and then those that the defaults add."""
    for element in stated:
        _require_suited(element, coding)
    elements = list(_with_dummies(stated, coding))
    if defaults != "lavaan":
        elements = _with_markers(elements)
    taken = {unordered(x.key) for x in elements}
    added = itertools.chain(
        _thresholds(coding),
        _variances(elements, variables, defaults, coding),
        _covariances(elements, variables) if defaults != "lavaan" else (),
        (((name, SCALE, name), sp.S.One) for name in coding.categories),
        _means(variables, defaults, coding) if coding.has_means else (),
    )
    for key, default in added:
        if unordered(key) not in taken:
            elements.append(Element(key, tokens[key[0]], {}, default))
            require_path_limit(len(elements))
    return elements


def _require_suited(element: Element, coding: Coding) -> None:
    """Refuses a path that has no meaning for data of this coding."""
    (left, operator, right), error = element.key, element.token.error
    categories = coding.categories.get(left)
    if operator in (THRESHOLD, SCALE) and categories is None:
        raise error(
            f"Thresholds and scale factors are for ordered variables, and {left!r} is not ordered. "
            "Name it in `ordered`, or make its column an ordered Categorical."
        )
    if operator == THRESHOLD and categories and int(right[1:]) >= len(categories):
        raise error(f"{left!r} has {len(categories)} categories, so it has no such threshold.")
    if operator == COVARIES and left == right and categories is not None:
        raise error(
            f"The residual variance of the ordered {left!r} follows from its scale factor, as in "
            f"lavaan's delta form. Free or fix that instead, by {left} ~*~ {left}."
        )
    if operator == MEAN and not coding.has_means:
        raise error("The model has a mean or an intercept here, so give `Covariance` a `mean`.")


def _with_dummies(stated: list[Element], coding: Coding) -> Iterator[Element]:
    """The paths, with one from each level but the first in place of a categorical predictor's."""
    keys = {x.key for x in stated}
    for element in stated:
        left, operator, right = element.key
        if operator != REGRESSES or right not in coding.levels:
            yield element
            continue
        dummies = [f"{right}[{level}]" for level in coding.levels[right][1:]]
        dummies = [name for name in dummies if (left, operator, name) not in keys]
        if dummies[1:] and "label" in element.modifiers:
            raise element.token.error(
                f"One label would make the effects of {listing(dummies)} equal. Label each dummy, "
                f"as in a*{dummies[0]}."
            )
        yield from (element._replace(key=(left, operator, name)) for name in dummies)


def _with_markers(elements: list[Element]) -> list[Element]:
    """The paths, with 1 as the default of each factor's first loading."""
    first = {x.key[0]: x for x in reversed(elements) if x.key[1] == MEASURES}
    return [x._replace(default=sp.S.One) if first.get(x.key[0]) is x else x for x in elements]


def _thresholds(coding: Coding) -> Iterator[Default]:
    for name, categories in coding.categories.items():
        for k in range(1, len(categories)):
            yield (name, THRESHOLD, f"t{k}"), None


def _variances(
    stated: list[Element], variables: Variables, defaults: str, coding: Coding
) -> Iterator[Default]:
    """A factor's only indicator has no error. The variance of an ordered variable is set later."""
    measured, indicators = (Counter(ends_of(stated, MEASURES, end)) for end in (0, 2))
    loadings = (x.key for x in stated if x.key[1] == MEASURES)
    exact = {name for factor, _, name in loadings if measured[factor] == indicators[name] == 1}
    for name in variables.observed + variables.factors:
        is_zero = defaults == "lavaan" or name in exact or name in coding.categories
        yield (name, COVARIES, name), sp.S.Zero if is_zero else None


def _covariances(stated: list[Element], variables: Variables) -> Iterator[Default]:
    """Factors that nothing explains covary, and so do outcomes that explain nothing."""
    factors, observed, _ = variables
    indicators = set(ends_of(stated, MEASURES, 2))
    outcomes, predictors = (set(ends_of(stated, REGRESSES, end)) for end in (0, 2))
    first = [x for x in factors if x not in outcomes and x not in indicators]
    final = outcomes - predictors - indicators
    for names in (first, [x for x in factors + observed if x in final]):
        for left, right in itertools.combinations(names, 2):
            yield (left, COVARIES, right), None


def _means(variables: Variables, defaults: str, coding: Coding) -> Iterator[Default]:
    for name in variables.observed:
        is_free = defaults == "sem" and name not in coding.categories
        yield (name, MEAN, ""), None if is_free else sp.S.Zero
    for name in variables.factors:
        yield (name, MEAN, ""), None if defaults == "growth" else sp.S.Zero
