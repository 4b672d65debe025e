"""`Script`: a model's text and options, and the forms that it gives for some groups."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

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
from ssdsl.symbolic.text.elements import Element, elements_of, require_few
from ssdsl.symbolic.text.relations import Relation, SolvedLabels, read_relations
from ssdsl.symbolic.text.syntax import statements_of
from ssdsl.symbolic.text.tokens import PATHS

_EQUAL = {"loadings": MEASURES, "intercepts": MEAN, "residuals": COVARIES, "regressions": REGRESSES}


class Script:
    """All that can be checked without data is checked here, or by `specification`."""

    def __init__(self, text: Any, group: Any, equal: Any) -> None:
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

    def __reduce__(self) -> tuple[Any, ...]:
        return Script, (self.text, self.group, self.equal)

    @property
    def _numbered_groups(self) -> tuple[str, ...]:
        """Labels for as many groups as the modifiers imply, until data tell the real ones."""
        count = max((len(x) for e in self.elements for x in e.modifiers.values()), default=1)
        return tuple(str(k + 1) for k in range(count)) if self.group and count > 1 else ("",)

    def specification(self, groups: tuple[str, ...] | None) -> Specification:
        awaits_groups = groups is None and self.group is not None
        groups = groups or self._numbered_groups
        require_few(len(groups) * len(self.elements))
        cells = [
            _Cell(element, k, groups, self._is_tied(element), self._default(element, k))
            for k in range(len(groups))
            for element in self.elements
        ]
        _join_by_path(cells)
        labels = dict.fromkeys(cell.name for cell in cells if cell.is_labelled)
        defined, relations = read_relations(self.relations, labels)
        values, walls = _values(cells, relations)
        size, (factors, observed, exogenous, _) = len(self.elements), self.variables
        paths = [(*cell.element.key, values[cell.name], cell.name) for cell in cells]
        forms = tuple(
            form_of_paths(paths[at : at + size], factors, observed, exogenous)
            for at in range(0, len(paths), size)
        )
        return Specification(forms, groups, defined, walls, self, awaits_groups)

    def _is_tied(self, element: Element) -> bool:
        left, operator, right = element.key
        if not any(_EQUAL[kind] == operator for kind in self.equal):
            return False
        is_own = left in self.variables.observed and right in ("", left)
        return operator in (MEASURES, REGRESSES) or is_own

    def _default(self, element: Element, group: int) -> sp.Expr | None:
        """With equal intercepts, the factors' means are free but in the first group."""
        is_freed = group and "intercepts" in self.equal and element.key[1] == MEAN
        return None if is_freed else element.default


def _equal(given: Any, group: str | None) -> tuple[str, ...]:
    if not isinstance(given, Iterable | None):
        raise ModelError(f"`equal` must be a list of names, not {given!r:.60}.")
    kinds = (given,) if isinstance(given, str) else () if given is None else tuple(given)
    for kind in kinds:
        require_choice("kind of path in `equal`", kind, _EQUAL)
    if kinds and group is None:
        raise ModelError("`equal` ties paths across groups, so it needs `group`.")
    return kinds


class _Cell:
    """A path in one group. Cells with the same `name` have the same value."""

    def __init__(
        self, element: Element, at: int, groups: tuple[str, ...], is_tied: bool, default: Any
    ) -> None:
        self.element, self.at, self.settings = element, at, dict[str, Any]()
        for kind, settings in element.modifiers.items():
            if len(settings) not in (1, len(groups)):
                have = f"there are {len(groups)} groups" if groups[1:] else "there is one group"
                raise element.token.error(f"The modifier has {len(settings)} values, but {have}.")
            self.settings[kind] = settings[at % len(settings)]
        self.value = self.settings.get("value", default)
        own = element.text if len(groups) == 1 else f"{element.text}[{groups[at]}]"
        # As in lavaan, `equal` passes over a path that is fixed or has labels of its own.
        is_tied = is_tied and self.value is None
        self.is_labelled = bool(self.settings.get("label"))
        self.name: str = self.settings.get("label") or (element.text if is_tied else own)


def _join_by_path(cells: list[_Cell]) -> None:
    """A label that spells a path, as in equal("f=~x2"), stands for that path in the first group."""
    if not (spelt := [cell for cell in cells if cell.is_labelled and "~" in cell.name]):
        return
    names = {"".join(x.element.text.split()): x.name for x in cells if x.at == 0}
    for cell in spelt:
        if (path := "".join(cell.name.split())) not in names:
            raise cell.element.token.error(f"There is no path {path!r}. {hint(path, names)}")
        cell.name = names[path]


def _values(
    cells: list[_Cell], relations: list[Relation]
) -> tuple[dict[str, sp.Expr], tuple[Bound, ...]]:
    """The value of each name in the free parameters, and the inequalities that are no bounds."""
    values = _fixed(cells)
    starts = {x.name: x for x in reversed(cells) if x.settings.get("start") is not None}
    fixed = {Param(x.name): values[x.name] for x in cells if x.is_labelled and x.name in values}
    free = [cell for cell in cells if cell.name not in values]
    for cell in free:
        values[cell.name] = param = Param(cell.name)
        if (lower := cell.settings.get("lower")) is not None:
            relations.append(Relation(param, lower, False, cell.element.token))
        if (upper := cell.settings.get("upper")) is not None:
            relations.append(Relation(upper, param, False, cell.element.token))
    if not (relations or starts):
        return values, ()
    variances = {values[x.name] for x in free if x.element.key[::2] == x.element.key[:1] * 2}
    guesses = {name: float(cell.settings["start"]) for name, cell in starts.items()}
    solution = SolvedLabels(relations, fixed, variances, guesses)
    values = {name: solution.known.get(value, value) for name, value in values.items()}
    params = {param for value in values.values() for param in params_in(value)}
    final = {x: _declared(x, starts.get(x.name), solution.bounds) for x in params}
    where = cells[0].element.token
    walls = (
        Bound((substituted(x.left - x.right, final, where),), x.token.place, 0, math.inf)
        for x in solution.walls
    )
    return {name: substituted(x, final, where) for name, x in values.items()}, tuple(walls)


def _fixed(cells: list[_Cell]) -> dict[str, sp.Expr]:
    """A fixed path fixes all that share its label."""
    values: dict[str, sp.Expr] = {}
    for cell in cells:
        if cell.value is not None and values.setdefault(cell.name, cell.value) != cell.value:
            raise cell.element.token.error(f"The label {cell.name!r} is fixed at two values.")
    for cell in cells:
        left, _, right = cell.element.key
        if left == right and cell.name in values and values[cell.name] < 0:
            raise cell.element.token.error("A variance cannot be negative.")
    return values


def _declared(param: Param, cell: _Cell | None, bounds: Mapping[Any, Any]) -> Param:
    lower, upper = bounds.get(param, (-math.inf, math.inf))
    start = None if cell is None else float(cell.settings["start"])
    if cell is not None and start is not None and not lower <= start <= upper:
        raise cell.element.token.error(f"The start, {start:g}, lies outside the bounds.")
    return Param(param.name, start, lower, upper)
