"""`Script`: a model's text and options, and the forms that it gives for some groups."""

import math
from collections.abc import Iterable, Mapping

import sympy as sp

from ssdsl.errors import ModelError, hint, require_choice
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.sem import (
    COVARIES,
    MEAN,
    MEASURES,
    REGRESSES,
    Specification,
    form_of_paths,
)
from ssdsl.symbolic.symbols import Param, params_in
from ssdsl.symbolic.text.arithmetic import substituted
from ssdsl.symbolic.text.elements import Element, elements_of, require_path_limit
from ssdsl.symbolic.text.relations import Relation, SolvedLabels, read_relations
from ssdsl.symbolic.text.syntax import PATHS, statements_of

_EQUAL = {"loadings": MEASURES, "intercepts": MEAN, "residuals": COVARIES, "regressions": REGRESSES}


class Script:
    """An SEM's text and options, parsed and checked as far as they can be without data."""

    def __init__(self, text: object, group: object, equal: object) -> None:
        if not isinstance(text, str):
            raise ModelError(f"The model text must be a string, not {type(text).__name__}.")
        if not isinstance(group, str | None):
            raise ModelError(f"`group` must be the name of a column, not {group!r:.60}.")
        self.text, self.group, self.equal = text, group, _equal(equal, group)
        statements = statements_of(text)
        self.relations = [x for x in statements if x.operator.kind not in PATHS]
        self.elements, self.variables = elements_of(
            [x for x in statements if x.operator.kind in PATHS]
        )
        if group in self.variables.tokens:
            raise self.variables.tokens[group].error("The column of groups cannot be a variable.")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Script, (self.text, self.group, self.equal)

    def place_of(self, variable: str) -> str:
        """The line and column at which the text first names a variable."""
        return self.variables.tokens[variable].place

    @property
    def _numbered_groups(self) -> tuple[str, ...]:
        """Labels for as many groups as the modifiers imply, until data tell the real ones."""
        count = max((len(x) for e in self.elements for x in e.modifiers.values()), default=1)
        return tuple(str(k + 1) for k in range(count)) if self.group and count > 1 else ("",)

    def specification(self, groups: tuple[str, ...] | None) -> Specification:
        awaits_groups = groups is None and self.group is not None
        groups = groups or self._numbered_groups
        require_path_limit(len(groups) * len(self.elements))
        paths = [
            _GroupPath(element, k, groups, self._is_tied(element), self._default(element, k))
            for k in range(len(groups))
            for element in self.elements
        ]
        _join_by_path(paths)
        labels = dict.fromkeys(path.name for path in paths if path.is_labelled)
        defined, relations = read_relations(self.relations, labels)
        values, inequalities = _values(paths, relations)
        size, (factors, observed, exogenous, _) = len(self.elements), self.variables
        entries = [(*path.element.key, values[path.name], path.name) for path in paths]
        forms = tuple(
            form_of_paths(entries[at : at + size], factors, observed, exogenous)
            for at in range(0, len(entries), size)
        )
        return Specification(forms, groups, defined, inequalities, self, awaits_groups)

    def _is_tied(self, element: Element) -> bool:
        left, operator, right = element.key
        if not any(_EQUAL[kind] == operator for kind in self.equal):
            return False
        is_intercept_or_variance = left in self.variables.observed and right in ("", left)
        return operator in (MEASURES, REGRESSES) or is_intercept_or_variance

    def _default(self, element: Element, group: int) -> sp.Expr | None:
        """With equal intercepts, the factors' means are free but in the first group."""
        is_freed = group and "intercepts" in self.equal and element.key[1] == MEAN
        return None if is_freed else element.default


def _equal(given: object, group: str | None) -> tuple[str, ...]:
    if not isinstance(given, Iterable | None):
        raise ModelError(f"`equal` must be a list of names, not {given!r:.60}.")
    kinds = (given,) if isinstance(given, str) else () if given is None else tuple(given)
    for kind in kinds:
        require_choice("kind of path in `equal`", kind, _EQUAL)
    if kinds and group is None:
        raise ModelError("`equal` ties paths across groups, so it needs `group`.")
    return kinds


class _GroupPath:
    """A path in one group. Paths with the same `name` have the same value."""

    def __init__(
        self,
        element: Element,
        at: int,
        groups: tuple[str, ...],
        is_tied: bool,
        default: sp.Expr | None,
    ) -> None:
        self.element, self.at, self.settings = element, at, dict[str, sp.Expr]()
        for kind, settings in element.modifiers.items():
            if len(settings) not in (1, len(groups)):
                have = f"there are {len(groups)} groups" if groups[1:] else "there is one group"
                raise element.token.error(f"The modifier has {len(settings)} values, but {have}.")
            self.settings[kind] = settings[at % len(settings)]
        self.value = self.settings.get("value", default)
        full_name = element.text if len(groups) == 1 else f"{element.text}[{groups[at]}]"
        # As in lavaan, `equal` passes over a path that is fixed or has labels of its own.
        is_tied = is_tied and self.value is None
        self.is_labelled = bool(self.settings.get("label"))
        self.name: str = self.settings.get("label") or (element.text if is_tied else full_name)


def _join_by_path(paths: list[_GroupPath]) -> None:
    """A label that spells a path, as in equal("f=~x2"), stands for that path in the first group."""
    if not (spelt := [path for path in paths if path.is_labelled and "~" in path.name]):
        return
    names = {"".join(x.element.text.split()): x.name for x in paths if x.at == 0}
    for path in spelt:
        if (spelling := "".join(path.name.split())) not in names:
            raise path.element.token.error(
                f"There is no path {spelling!r}. {hint(spelling, names)}"
            )
        path.name = names[spelling]


def _values(
    paths: list[_GroupPath], relations: list[Relation]
) -> tuple[dict[str, sp.Expr], tuple[Bound, ...]]:
    """The value of each name in the free parameters, and the inequalities that are no bounds."""
    values = _fixed(paths)
    starts = {x.name: x for x in reversed(paths) if x.settings.get("start") is not None}
    fixed = {Param(x.name): values[x.name] for x in paths if x.is_labelled and x.name in values}
    free = [path for path in paths if path.name not in values]
    for path in free:
        values[path.name] = param = Param(path.name)
        if (lower := path.settings.get("lower")) is not None:
            relations.append(Relation(param, lower, False, path.element.token))
        if (upper := path.settings.get("upper")) is not None:
            relations.append(Relation(upper, param, False, path.element.token))
    if not (relations or starts):
        return values, ()
    variances = {values[x.name] for x in free if x.element.key[::2] == x.element.key[:1] * 2}
    guesses = {name: float(path.settings["start"]) for name, path in starts.items()}
    solution = SolvedLabels(relations, fixed, variances, guesses)
    values = {name: solution.known.get(value, value) for name, value in values.items()}
    params = {param for value in values.values() for param in params_in(value)}
    final = {x: _declared(x, starts.get(x.name), solution.bounds) for x in params}
    where = paths[0].element.token
    inequalities = (
        Bound((substituted(x.left - x.right, final, where),), x.token.place, 0, math.inf)
        for x in solution.inequalities
    )
    return {name: substituted(x, final, where) for name, x in values.items()}, tuple(inequalities)


def _fixed(paths: list[_GroupPath]) -> dict[str, sp.Expr]:
    """A fixed path fixes all that share its label."""
    values: dict[str, sp.Expr] = {}
    for path in paths:
        if path.value is not None and values.setdefault(path.name, path.value) != path.value:
            raise path.element.token.error(f"The label {path.name!r} is fixed at two values.")
    for path in paths:
        left, _, right = path.element.key
        if left == right and path.name in values and values[path.name] < 0:
            raise path.element.token.error("A variance cannot be negative.")
    return values


def _declared(
    param: Param, path: _GroupPath | None, bounds: Mapping[sp.Expr, tuple[float, float]]
) -> Param:
    lower, upper = bounds.get(param, (-math.inf, math.inf))
    start = None if path is None else float(path.settings["start"])
    if path is not None and start is not None and not lower <= start <= upper:
        raise path.element.token.error(f"The start, {start:g}, lies outside the bounds.")
    return Param(param.name, start, lower, upper)
